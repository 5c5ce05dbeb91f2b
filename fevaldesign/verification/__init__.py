"""Solution verification: how far a model's numbers are from those of a converged mesh.

- `hierarchy`: the finer versions of a model, and how many of them are worth building.
- `richardson`: the limit of a sequence of solutions, and its uncertainty.
- `estimator`: chooses between those and the dual-weighted residuals of `fevaldesign.pde`.
- `results`: an estimate as results hold it, and the warnings that go with it.
"""
