"""A generic derivative-free search over ranges and lists of values, under constraints.

`driver.minimise` is the entry point, and its module states the problem and the stages.
"""
