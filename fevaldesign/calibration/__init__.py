"""Estimation of parameters from lab data, and the design of experiments for it."""
