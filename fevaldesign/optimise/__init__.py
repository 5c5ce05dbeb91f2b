"""A generic search over ranges and lists of values. It knows nothing of design."""
