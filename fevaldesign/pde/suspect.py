"""How a user marks a term as doubtful."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import compat, symbolic

#: The name of every suspect by its C++ object, which is all that a DOLFINx condition keeps of it.
_names: dict[Hashable, str] = {}


class Suspect(fem.Constant):
    """A factor on a term that the user doubts. It is 1, for DOLFINx as for a `UFLModel`.

    For example, ``k * Suspect("conductivity", T) * dot(grad(T), grad(v)) * dx``.

    Args:
        name: Suspects with one name are one function of the state, used in several places.
        state: The scalar UFL expression on which the factor may really depend. A trial function
            in it means the unknown. ``ufl.derivative`` and ``ufl.replace`` do not look inside it.
    """

    def __init__(self, name: str, state: Expr) -> None:
        if not (isinstance(name, str) and name):
            raise InputError("A Suspect takes its name first, as in Suspect('conductivity', T).")
        super().__init__(_domain_of(name, state), 1.0)
        self.name, self.state = name, state
        _names[compat.handle(self)] = name

    @property
    def value(self) -> Array:
        """Always 1."""
        return super().value

    @value.setter
    def value(self, value: object) -> None:
        raise InputError(
            f"The suspect '{self.name}' is always 1. For another factor, call the model's "
            "evaluate_scaled."
        )


def _domain_of(name: str, state: object) -> ufl.AbstractDomain:
    """Check what a user gave as a state, and return its mesh."""
    what = f"The state of the suspect '{name}'"
    domains: list[ufl.AbstractDomain] = []
    if isinstance(state, Expr):
        if isinstance(state, classes.Condition) or state.ufl_shape or state.ufl_free_indices:
            raise InputError(f"{what} must be a scalar. Choose a component, or a norm.")
        if any(isinstance(n, ufl.Argument) and n.number() == 0 for n in symbolic.nodes(state)):
            raise InputError(f"{what} holds a test function. Write it with the unknown.")
        domains += ufl.domain.extract_domains(state)
        domains += [c.ufl_domain() for c in symbolic.reads(state) if isinstance(c, ufl.Constant)]
    if not domains:
        raise InputError(
            f"{what} must be a UFL expression on the mesh, such as the unknown. For a number, "
            "write fem.Constant(mesh, number), and list that as fixed."
        )
    return domains[0]


@dataclass(frozen=True, eq=False)
class Suspected:
    """A prepared form or expression with its suspects left in, and the prepared state of each."""

    item: ufl.Form | Expr
    states: Mapping[Suspect, Expr]

    @property
    def prepared(self) -> list[ufl.Form | Expr]:
        """All its UFL."""
        return [self.item, *self.states.values()]

    def named(self, name: str) -> dict[Suspect, Expr]:
        """Return the state of each suspect called ``name``."""
        return {suspect: state for suspect, state in self.states.items() if suspect.name == name}

    def reads(self, name: str) -> frozenset[ufl.Coefficient | ufl.Constant]:
        """Return the Functions and Constants on which the effect of suspect ``name`` depends."""
        items = [self.item, *self.named(name).values()]
        return frozenset().union(*map(symbolic.reads, items)).difference(self.states)


def suspects_in(item: ufl.Form | Expr) -> list[Suspect]:
    """Return the suspects in ``item``, oldest first."""
    return symbolic.ordered([t for t in symbolic.reads(item) if isinstance(t, Suspect)])


def with_factors(item: symbolic.FormOrExpr, factors: Mapping[str, Expr]) -> symbolic.FormOrExpr:
    """Replace each suspect in ``item`` by the entry of ``factors`` for its name, or else by 1."""
    values = {s: factors.get(s.name, ufl.as_ufl(1)) for s in suspects_in(item)}
    return symbolic.substitute(item, values) if values else item


def refuse_suspects(value: object, what: str) -> None:
    """Refuse a ``value`` that holds a suspect or is one's C++ object. ``what`` names the place."""
    if isinstance(value, Expr):
        name = next((suspect.name for suspect in suspects_in(value)), None)
    else:
        name = _names.get(value) if isinstance(value, Hashable) else None
    if name is not None:
        raise InputError(
            f"{what} cannot hold the suspect '{name}'. Put it on a term of an integral over cells "
            "or the boundary, in a Problem or an output, or in a PointValue. To doubt an "
            "interpolated value, compute it by a projection, as a Problem. To doubt a boundary "
            "value, impose it by a Robin term."
        )
