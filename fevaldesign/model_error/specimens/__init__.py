"""Scatter between specimens: a mixed-effects model, which `predict` and `calibrate` share."""
