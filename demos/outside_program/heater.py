"""Stands for an outside program: it reads an input file, and prints a table with six digits.

A body is heated from 293.15 K with a constant power, and loses heat in proportion to its rise.

    python heater.py heater.in heater.out
"""

import math
import sys

with open(sys.argv[1]) as deck:
    keys = {name: float(value) for name, value in map(str.split, deck)}
rate = keys["loss"] / keys["capacity"]
with open(sys.argv[2], "w") as table:
    for step in range(201):
        t = keys["duration"] * step / 200
        rise = keys["power"] / keys["loss"] * (1 - math.exp(-rate * t))
        table.write(f"{t:g} {293.15 + rise:g}\n")
