"""The discretisation error of a steady model, by dual-weighted residuals.

- `enrichment`: the model's problems again, one degree higher on the same mesh.
- `boundaries`: its Dirichlet conditions there.
- `residuals`: the error of an output, and each cell's share of it.
"""
