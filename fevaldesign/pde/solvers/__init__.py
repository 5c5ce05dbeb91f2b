"""Linear and nonlinear solves."""
