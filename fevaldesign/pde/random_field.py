"""An uncertain field as an input of a model."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.model.random_fields import Expansion
from fevaldesign.pde import compat, karhunen_loeve
from fevaldesign.pde.context import digest
from fevaldesign.pde.symbolic import jit
from fevaldesign.runtime.hashing import digest_repr

#: Each mode is an input, and the methods hold matrices with a row and a column for each.
MOST_MODES = 2000


class RandomField(fem.Function):
    """A Gaussian field with mean 0, by a truncated Karhunen-Loeve expansion. Collective.

    List it among a model's inputs. Each mode is then a standard normal parameter, such as
    ``soil[1]``, for which a study needs no entry. For a positive property, write
    ``k * ufl.exp(soil)``. It is a piecewise linear Function, which holds zero until it is assigned.

    Args:
        domain: The mesh on which the field lives.
        sd: The standard deviation at a point.
        length: The correlation length, or one for each axis.
        modes: The number of terms at which the expansion is truncated.
        smoothness: That of Matern's covariance: 0.5, 1.5, 2.5 or ``math.inf``. At a distance of
            ``r`` lengths, the correlation is ``exp(-r)`` for the first and ``exp(-r**2 / 2)`` for
            the last. By default it is ``(1 + 3**0.5 * r) * exp(-3**0.5 * r)``.

    Attributes:
        coefficients: A Constant with an entry for each mode.
        basis: The field for each unit coefficient, shape (local degrees of freedom, modes).
        variance_share: The share of ``sd**2``, over the domain, that the modes keep on this mesh.
    """

    def __init__(
        self,
        domain: Mesh,
        *,
        sd: float,
        length: float | Sequence[float],
        modes: int = 100,
        smoothness: float = 1.5,
    ) -> None:
        self._lengths = _checked_lengths(domain, sd, length, modes, smoothness)
        space = fem.functionspace(domain, ("Lagrange", 1))
        super().__init__(space, name="random_field")
        self.sd, self.coefficients = float(sd), fem.Constant(domain, np.zeros(modes))
        # Copied from the geometry, as tabulated coordinates would be rounded by the partition.
        dofs = space.dofmap.list
        self._points = np.zeros((len(self.x.array), domain.geometry.dim))
        corners = compat.cell_nodes(domain)[:, : dofs.shape[1]]
        self._points[dofs] = domain.geometry.x[corners, : domain.geometry.dim]
        product = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx(domain)
        mass, size = fem.assemble_matrix(jit.form(product, domain.comm)), len(self._points)
        #: The mass matrix of this rank's own cells.
        self._mass = mass.to_scipy(ghosted=True)[:size, :size].copy()
        shares = domain.comm.gather(np.c_[self._points, self._mass @ np.ones(len(self._points))])
        expanded = None
        if domain.comm.rank == 0:
            rows = np.concatenate(shares or [])
            points, labels = np.unique(rows[:, :-1], axis=0, return_inverse=True)
            volumes = np.bincount(labels.ravel(), rows[:, -1])
            expanded = karhunen_loeve.expand(points / self._lengths, volumes, smoothness, modes)
        numbers = [float(sd), self._lengths.tolist(), int(modes), float(smoothness)]
        self._use(domain.comm.bcast(expanded), digest_repr(digest.of_mesh(domain), numbers))

    def _use(self, modes: karhunen_loeve.Modes, identity: str) -> None:
        self._modes, self._identity = modes, identity
        self.basis = self.sd * modes.at(self._points / self._lengths)
        local = [np.vdot(self.basis, self._mass @ self.basis), self.sd**2 * self._mass.sum()]
        kept, stated = np.sum(self.function_space.mesh.comm.allgather(local), axis=0)
        self.variance_share = round(float(kept / stated), 8)

    def follow(self, other: "RandomField") -> None:
        """Take the modes of ``other``, this field on another mesh, so coefficients carry over."""
        if other.basis.shape[1] != self.basis.shape[1]:
            raise InputError("'refine' must keep the number of modes of a RandomField.")
        self._lengths = other._lengths
        self._use(other._modes, other._identity)

    @property
    def expansion(self) -> Expansion:
        return Expansion(
            modes=self.basis.shape[1], variance_share=self.variance_share, digest=self._identity
        )

    def assign(self, coefficients: ArrayLike) -> None:
        """Set the field from ``coefficients`` of shape (modes,), for plain DOLFINx to use."""
        self.coefficients.value[:] = coefficients
        self.x.array[:] = self.basis @ self.coefficients.value

    def draw(self, seed: int) -> Array:
        """Assign the draw for ``seed``, alike on any number of ranks. Return its coefficients."""
        self.assign(np.random.default_rng(seed).standard_normal(self.basis.shape[1]))
        return self.coefficients.value.copy()


def random_fields_in(inputs: Mapping[str, object]) -> dict[str, RandomField]:
    """Return the random fields among a model's ``inputs``, by name."""
    return {name: value for name, value in inputs.items() if isinstance(value, RandomField)}


def _checked_lengths(
    domain: object, sd: object, length: object, modes: object, smoothness: object
) -> Array:
    """Check a user's arguments, and return the correlation length along each axis."""
    if not isinstance(domain, Mesh):
        raise InputError(f"A RandomField takes the mesh first, not a {type(domain).__name__}.")
    dimension = domain.geometry.dim
    lengths = (
        list(length) if isinstance(length, list | tuple | np.ndarray) else [length] * dimension
    )
    for key, values in (("sd", [sd]), ("length", lengths)):
        if not all(isinstance(x, Real) and 0 < float(x) < np.inf for x in values):
            raise InputError(
                f"The '{key}' of a RandomField must be a positive number. For an uncertain size, "
                "multiply the field by an input."
            )
    if len(lengths) != dimension:
        raise InputError(f"Give a RandomField one 'length', or one for each of {dimension} axes.")
    if not (isinstance(modes, Integral) and 1 <= int(modes) <= MOST_MODES):
        raise InputError(f"The 'modes' of a RandomField must be a whole number, 1 to {MOST_MODES}.")
    if not (isinstance(smoothness, Real) and float(smoothness) in karhunen_loeve.CORRELATIONS):
        raise InputError("The 'smoothness' of a RandomField must be 0.5, 1.5, 2.5 or math.inf.")
    return np.array(lengths, dtype=float)
