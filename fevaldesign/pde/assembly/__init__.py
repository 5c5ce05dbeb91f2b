"""Vectors that UFL defines, with their tangents and adjoints."""
