"""A guard against multi-point constraints, which no form shows and a model would drop."""

import gc
import sys

from dolfinx import fem

from fevaldesign.errors import InputError
from fevaldesign.pde import compat
from fevaldesign.pde.context.parallel import anywhere

_CURE = (
    "Model a part whose cut faces are planes of symmetry, or write the constraint into the forms, "
    "as a penalty or with a Lagrange multiplier."
)


def guard_constraints(unknowns: tuple[fem.Function, ...]) -> list[str]:
    """Refuse a constraint of dolfinx_mpc on a mesh of the ``unknowns``. Collective.

    One that the script has dropped leaves only the library's import. Return a warning for that.
    """
    if (library := sys.modules.get("dolfinx_mpc")) is None:
        return []
    meshes = [function.function_space.mesh for function in unknowns]
    constraints = [x for x in gc.get_objects() if issubclass(type(x), library.MultiPointConstraint)]
    constrained = {compat.handle(each.V.mesh) for each in constraints if hasattr(each, "V")}
    if anywhere(meshes[0].comm, not constrained.isdisjoint(map(compat.handle, meshes))):
        raise InputError(
            "The script has a MultiPointConstraint of dolfinx_mpc on the model's mesh, such as a "
            f"periodic one. A UFLModel cannot apply it, and would solve another problem. {_CURE}"
        )
    return [
        "dolfinx_mpc is imported, but a UFLModel applies no periodic or other multi-point "
        f"constraint. If this model needs one, its numbers are wrong. {_CURE}"
    ]
