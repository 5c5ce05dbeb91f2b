"""Metrics that compare a model with lab data, and the verdict."""
