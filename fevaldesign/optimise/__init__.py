"""A generic search for a minimum over ranges and lists of values, under constraints.

`driver.minimise` is the entry point. It takes a `space.Space` and a `history.Objective`, and runs
the steps of `exploration`, `interpolant`, `nomad` and `polish`, which all evaluate through one
`history.History`.
"""
