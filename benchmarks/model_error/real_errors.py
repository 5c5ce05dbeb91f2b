"""Textbook models beside realities that were computed or measured elsewhere.

A folder of them has ``computed/*/`` and ``measured/*/``, each with ``case.py`` and ``data.csv``.
Its ``splits.py`` cuts each set into a lab and a hidden prediction, and its ``peers.py`` has the
usual methods. docs/evidence.md describes the sets. They are not shipped.
"""

import functools
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

FOLDS = 5


class RealCase(NamedTuple):
    #: "computed" or "measured".
    kind: str
    #: That of its set. The splits of one set are alike, so they are held out together.
    fold: int
    split: Any


def module_in(folder: Path, name: str) -> ModuleType:
    sys.dont_write_bytecode = True
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return importlib.import_module(name)


@functools.cache
def real_cases(folder: Path) -> list[RealCase]:
    sets = sorted(path.parent for path in folder.glob("*/*/case.py"))
    if not sets:
        raise SystemExit(f"{folder} holds no set. Give the folder with computed/ and measured/.")
    splits = module_in(folder, "splits").splits
    return [
        RealCase(each.parent.name, index % FOLDS, split)
        for index, each in enumerate(sets)
        for split in splits(each)
    ]
