"""Models whose every point is one costly run of another program.

- `simulator`, `umbridge`: the two models, and `series`, which their outputs may be.
- `outputs`: what a run returns, and how the names of its outputs are learnt.
- `runner`: one run, with its folder, its time limit and its log.
- `runs`: the runs that are known, so that none is made twice, and `record`, their form on disk.
- `command`: the runs of one command, shared among its ranks and announced to the user.
"""
