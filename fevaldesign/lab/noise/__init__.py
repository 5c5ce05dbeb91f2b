"""The noise of the lab's readings. docs/calibration.md describes its kinds.

- `model` has `Noise`, the one object through which every command reads it.
- `repeats` and `relative` give the size of each experiment's noise.
- `sweeps` orders experiments along a setting, and `drift` infers how their noise is correlated.
- `neighbours` finds gross errors, and the rough size of a noise that nothing states.
- `screening` decides what becomes of outliers and censored readings, and `likelihood` weighs them.
- `patterns` tests residuals for a kind of noise that was not allowed for, and `advice` words it.
"""
