"""Models from UFL forms, with every derivative worked out by UFL. Needs DOLFINx 0.9 to 0.11."""

from fevaldesign.pde import versions  # noqa: F401  (imports DOLFINx, or refuses it)

# isort: split
from fevaldesign.pde.context.lifetime import defer_destructors
from fevaldesign.pde.materials import by_region
from fevaldesign.pde.mesh.meshes import read_mesh
from fevaldesign.pde.model import UFLModel
from fevaldesign.pde.outputs import (
    AtTime,
    Flux,
    Formula,
    Max,
    Mean,
    PointValue,
    RegionMeans,
    SmoothMax,
    TimeIntegral,
    TimeMax,
)
from fevaldesign.pde.problems import Dirichlet, Eigenproblem, Interpolation, Problem, Transient
from fevaldesign.pde.random_field import RandomField
from fevaldesign.pde.suspect import Suspect
from fevaldesign.pde.symbolic.jit import use_shared_cache
from fevaldesign.pde.table import Table

# This patches FFCx for the whole process. It cannot wait for the first model: a script may call
# fem.form before it builds one, and many ranks or jobs may run that script at once.
use_shared_cache()
# Nor can this wait: a script may make and drop a solver before it builds a model.
defer_destructors()

__all__ = [
    "AtTime",
    "Dirichlet",
    "Eigenproblem",
    "Flux",
    "Formula",
    "Interpolation",
    "Max",
    "Mean",
    "PointValue",
    "Problem",
    "RandomField",
    "RegionMeans",
    "SmoothMax",
    "Suspect",
    "Table",
    "TimeIntegral",
    "TimeMax",
    "Transient",
    "UFLModel",
    "by_region",
    "read_mesh",
]
