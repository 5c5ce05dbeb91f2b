"""The tape of a model, and the sweeps along it."""
