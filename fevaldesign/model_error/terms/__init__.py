"""The error terms. Each is one summand of the statistical model, and one module here."""
