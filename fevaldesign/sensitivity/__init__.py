"""Influence matrices: sampling the parameters, scaling gradients, and distances."""
