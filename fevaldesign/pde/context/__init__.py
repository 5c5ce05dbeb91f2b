"""What the parts of one UFL model share.

- `variables`: which Constants and Functions are inputs, clocks and solutions. Immutable.
- `preparation`: how a user's form becomes the one that is assembled. Immutable.
- `suspect_checks`: where a suspect may stand in such a form.
- `graph`: which inputs each solution depends on. Immutable once built.
- `meshes`: the mesh and its sub-meshes.
- `unknowns`: the Functions of one problem as one array.
- `originals`: what the user's Constants and Functions held before a call.
- `state`: the point, the time level and the batch that are being evaluated.
- `resources`: caches, counters and PETSc objects.
- `shared`: the `Context` that hands the last three to blocks, solvers and functionals.
- `lifetime`: when a dropped model, and the solvers and files of its script, are freed.
"""

from fevaldesign.pde.context.parallel import DofLayout
from fevaldesign.pde.context.shared import Context

__all__ = ["Context", "DofLayout"]
