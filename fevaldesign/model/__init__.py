"""Models: the protocol, and models made from Python functions."""
