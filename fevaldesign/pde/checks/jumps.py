"""Finding discontinuities that an input moves, as ``a`` does in ``conditional(x[0] < a, 1, 0)``.

UFL differentiates each branch and leaves out the motion of the switch. So does a Taylor test, since
a small step moves the switch past no quadrature point. A switch between branches that meet is
harmless, and symbols alone do not tell the two apart: an upwind value jumps, but only where the
flow vanishes. So each switch is found by bisection, between random values of what it reads, and
the whole expression is compared on its two sides.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.errors import InputError
from fevaldesign.pde import symbolic
from fevaldesign.pde.context import Context
from fevaldesign.pde.symbolic.pointwise import Pointwise
from fevaldesign.pde.symbolic.steps import as_steps

#: Random lines tried for each switch. Only those that happen to cross it tell anything.
_LINES = 256
#: The powers of ten between which a Function's values are drawn, since its units are not known.
_MAGNITUDES = (-6, 9)
#: Enough to bring the ends of a line to neighbouring floats, over that range of magnitudes.
_BISECTIONS = 110
#: How far from a switch the slopes are taken, in widths of the last bracket.
_REACH = 1e6
#: Across a true switch, ``left - right`` changes in proportion to the distance: in the bracket, by
#: far less than this fraction of its change over the reach.
_CONTINUOUS = 1e-3
#: A gap is a jump if it is more than this fraction of the change over the reach, which a steep
#: slope would not explain, and more than this fraction of the values, which rounding would not.
_ABOVE_SLOPE, _ABOVE_ROUNDING = 0.1, 1e-11
#: A jump must show on this many lines, since one can be an accident of rounding.
_FEWEST_LINES = 2
#: Each step of a step function is tried, if it has no more than these.
_MOST_STEPS = 8
_SWITCHES = (classes.LT, classes.LE, classes.GT, classes.GE)


def moving_jumps(
    context: Context, prepared: Sequence[ufl.Form | Expr], times: Array
) -> dict[str, str]:
    """Return a warning for each input that moves a jump in the ``prepared`` UFL. Collective.

    ``times`` are the time levels, within whose range the time is sampled.
    """
    nodes = context.resources.mesh.geometry.x
    corners = context.comm.allgather([nodes.min(0, initial=np.inf), nodes.max(0, initial=-np.inf)])
    box = np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]
    warnings: dict[str, str] = {}
    for item in prepared:
        for expression in map(_one_sided, _scalars(item)):
            for switch in _switches(expression):
                names = context.graph.inputs_of(symbolic.reads(switch)) - set(warnings)
                if names and _RandomLines(context, box, times).jumps(expression, switch):
                    warnings |= {name: _warning(name) for name in context.variables.in_order(names)}
    return warnings


def _switches(expression: Expr) -> list[Expr]:
    """Return the comparisons. A step function, which may have thousands, gives its first alone."""
    switches: list[Expr] = []
    seen, waiting = set(), [expression]
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            is_long = (steps := as_steps(node)) is not None and len(steps.edges) > _MOST_STEPS
            waiting += node.ufl_operands[:1] if is_long else node.ufl_operands
            switches += [node] if isinstance(node, _SWITCHES) else []
    return switches


def _warning(name: str) -> str:
    return (
        f"The input '{name}' moves a jump in space or time, in a conditional or a sign. The "
        "gradient leaves that motion out. Smooth the jump over a few cells or steps, as in "
        "(1 + ufl.tanh((a - x[0]) / width)) / 2, or fix it in the mesh and move it with 'geometry'."
    )


def _scalars(item: ufl.Form | Expr) -> list[Expr]:
    if isinstance(item, ufl.Form):
        return [part.integrand() for part in item.integrals()]
    return symbolic.entries(item)


def _one_sided(expression: Expr) -> Expr:
    """Take the restrictions out of a facet's integrand, with other values on the far side."""

    def far_side(node: Expr, _: Sequence[Expr]) -> Expr | None:
        if isinstance(node, classes.FacetNormal):
            return -node
        return 2 * node if symbolic.is_function(symbolic.under_gradients(node)[0]) else None

    def rule(node: Expr, operands: Sequence[Expr]) -> Expr | None:
        if not isinstance(node, classes.Restricted):
            return None
        return operands[0] if node.side() == "+" else symbolic.rewrite(operands[0], far_side)

    return symbolic.rewrite(expression, rule)


class _RandomLines:
    """Random lines in the space of an expression's terminals."""

    def __init__(self, context: Context, box: tuple[Array, Array], times: Array) -> None:
        self._context, self._box, self._times = context, box, times
        self._random = np.random.default_rng(0)
        self._scales = 10 ** self._random.uniform(*_MAGNITUDES, (2, _LINES))

    def _ends(self, source: Expr, component: tuple[int, ...], switching: bool) -> Array:
        """Return a terminal's values at the two ends of each line."""
        random, shape = self._random, (2, _LINES)
        if isinstance(source, ufl.SpatialCoordinate):
            return random.uniform(self._box[0][component], self._box[1][component], shape)
        if source in self._context.variables.clocks:
            return random.uniform(self._times[0], self._times[-1], shape)
        if isinstance(source, fem.Constant):
            values = np.full(_LINES, source.value[component])
            if self._context.variables.named_in([source]):
                # At its present value, an input may put the switch outside the domain.
                values += random.normal(size=_LINES) * (values + self._scales[0] * (values == 0))
            return np.stack([values, values])
        if switching and not isinstance(source, ufl.Constant):
            return random.normal(size=shape) * self._scales
        return np.tile(random.uniform(0.5, 1.5, _LINES), (2, 1))

    def jumps(self, expression: Expr, switch: Expr) -> bool:
        """Say whether an expression is discontinuous where a comparison changes."""
        try:
            left, right = switch.ufl_operands
            side = Pointwise([ufl.conditional(switch, 1, 0), left - right], facets=True)
            ends = {source: self._ends(*source, switching=True) for source in side.sources}
            low, high = np.stack(list(ends.values()), axis=1)
            start = side(list(low))[0]
            crosses = start != side(list(high))[0]
            if not crosses.any():
                return False
            whole = Pointwise([expression], facets=True)
        except InputError:
            return False
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            before = side(list(middle))[0] == start
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        # Four points of each line: the two that touch the switch, and two a little further out.
        near = low + np.array([-_REACH, 0, 0, _REACH])[:, None, None] * (high - low)
        near[2] = high
        moved = dict(zip(ends, near.swapaxes(0, 1), strict=True))
        values = [moved[s] if s in moved else self._ends(*s, False)[0] for s in whole.sources]
        outer_low, below, above, outer_high = np.broadcast_to(whole(values)[0], (4, _LINES))
        margin = side(list(moved.values()))[1]
        with np.errstate(all="ignore"):
            # A comparison also changes at a pole, and where it stops being a number.
            crosses &= np.abs(margin[2] - margin[1]) < _CONTINUOUS * np.abs(margin[3] - margin[0])
            gap, size = np.abs(above - below), np.abs(above) + np.abs(below)
            slopes = np.abs(below - outer_low) + np.abs(outer_high - above)
            jumps = crosses & (gap > _ABOVE_SLOPE * slopes) & (gap > _ABOVE_ROUNDING * size)
            return int(jumps.sum()) >= _FEWEST_LINES
