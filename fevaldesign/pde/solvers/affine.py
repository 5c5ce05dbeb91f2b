"""The affine decomposition of an operator: ``A = Σ θ_q(m) A_q``, with fixed ``A_q``."""

from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import classes
from ufl.classes import Expr

from fevaldesign.columns import Array
from fevaldesign.pde import compat, symbolic
from fevaldesign.pde.assembly.differentiable import Indices
from fevaldesign.pde.assembly.matrices import SAME_PATTERN, MatrixForm, SparseStack
from fevaldesign.pde.context import Context
from fevaldesign.pde.context.variables import Names, Terminal
from fevaldesign.pde.symbolic.pointwise import Pointwise

#: Each term is a form to compile, and a product for every vector of a reduced basis.
MOST_TERMS = 24
#: Up to this many, adding the matrices takes the place of assembly. Each then has the full pattern.
MOST_SUMMED = 4
_ONE = ufl.as_ufl(1)
#: These are linear in their first operand, and any other is an index.
_LINEAR = (classes.IndexSum, classes.Indexed, classes.ComponentTensor, classes.Restricted)

#: A node as ``Σ θ * rest``, by ``θ``.
_Expansion = dict[Expr, Expr]


class _NotAffine(Exception):
    """An input cannot be factored out, or there are more than `MOST_TERMS`."""


def _expand_jointly(
    expansions: Sequence[_Expansion], operands: Sequence[Expr], build: Callable[..., Expr]
) -> list[tuple[Expr, Expr]]:
    """Expand a node that is linear in several operands together, such as a list of them."""
    pairs = list(zip(expansions, operands, strict=True))
    return [
        (theta, build(*(terms.get(theta, 0 * operand) for terms, operand in pairs)))
        for theta in dict.fromkeys(theta for terms in expansions for theta in terms)
    ]


class _Separator:
    """Writes nodes as `_Expansion`s, with none of the ``changing`` terminals in a rest."""

    def __init__(self, changing: frozenset[Terminal]) -> None:
        self._changing = changing
        self._known: dict[Expr, _Expansion] = {}

    def _is_fixed(self, node: Expr) -> bool:
        return self._changing.isdisjoint(symbolic.reads(node))

    def __call__(self, node: Expr) -> _Expansion:
        if node not in self._known:
            terms: _Expansion = {}
            for theta, rest in self._pairs(node):
                terms[theta] = terms[theta] + rest if theta in terms else rest
            if len(terms) > MOST_TERMS:
                raise _NotAffine
            self._known[node] = terms
        return self._known[node]

    def _pairs(self, node: Expr) -> Iterable[tuple[Expr, Expr]]:
        if self._is_fixed(node):
            return [(_ONE, node)]
        spatial = classes.FormArgument | classes.GeometricQuantity | classes.Restricted
        is_scalar = not (node.ufl_shape or node.ufl_free_indices)
        if is_scalar and not any(isinstance(part, spatial) for part in symbolic.nodes(node)):
            return [(node, _ONE)]
        if isinstance(node, classes.Constant):
            shape = node.ufl_shape
            units = np.eye(int(np.prod(shape))).reshape(-1, *shape).tolist()
            return zip((node[i] for i in np.ndindex(shape)), map(ufl.as_tensor, units), strict=True)
        operands = node.ufl_operands
        if isinstance(node, classes.Sum):
            return [pair for operand in operands for pair in self(operand).items()]
        if isinstance(node, classes.Product):
            left, right = (self(operand).items() for operand in operands)
            return [(a * b, classes.Product(x, y)) for a, x in left for b, y in right]
        if isinstance(node, classes.Division) and len(denominator := self(operands[1])) == 1:
            ((b, y),) = denominator.items()
            return [(a / b, x / y) for a, x in self(operands[0]).items()]
        if isinstance(node, _LINEAR):
            return [(a, type(node)(x, *operands[1:])) for a, x in self(operands[0]).items()]
        if isinstance(node, classes.ListTensor):
            return _expand_jointly([self(each) for each in operands], operands, classes.ListTensor)
        if isinstance(node, classes.Conditional) and self._is_fixed(operands[0]):
            condition, *branches = operands
            return _expand_jointly(
                [self(each) for each in branches],
                branches,
                lambda true, false: classes.Conditional(condition, true, false),
            )
        raise _NotAffine


class AffineDecomposition:
    """A bilinear form as ``Σ θ_q A_q``, with no Dirichlet conditions. Methods are collective.

    Attributes:
        is_summed: Whether the full matrix is made by `sum_into`, and not by assembly.
        matrices, fixed_columns: Each ``A_q``, and its Dirichlet columns alone. See `prepare`.
    """

    def __init__(self, context: Context, forms: dict[Expr, ufl.Form]) -> None:
        self._context, self._forms = context, list(forms.values())
        self._expressions = [symbolic.expand(theta) for theta in forms]
        self._formulas: dict[Names, Pointwise] = {(): Pointwise(self._expressions)}
        self._summands: list[PETSc.Mat] = []
        self.is_summed = len(forms) <= MOST_SUMMED
        self.matrices, self.fixed_columns = SparseStack(context), SparseStack(context)

    def __len__(self) -> int:
        return len(self._forms)

    def _evaluate(self, names: Names) -> Array:
        formulas = self._formulas[names]
        constants = cast(list[tuple[fem.Constant, tuple[int, ...]]], formulas.sources)
        return np.array(formulas([constant.value[entry] for constant, entry in constants]), float)

    def coefficients(self) -> Array:
        """Return ``θ`` at the present inputs, shape (terms,)."""
        return self._evaluate(())

    def derivatives(self, names: Names) -> Array:
        """Return ``∂θ/∂m`` for one or more inputs, shape (names, terms)."""
        if names not in self._formulas:
            inputs = [self._context.variables.inputs[name] for name in names]
            self._formulas[names] = Pointwise(
                [symbolic.diff_constant(each, *m) for m in inputs for each in self._expressions]
            )
        return self._evaluate(names).reshape(len(names), -1)

    def sum_into(self, matrix: PETSc.Mat, compiled: MatrixForm) -> None:
        """Overwrite ``matrix``, which the whole form ``compiled`` created, with ``Σ θ_q A_q``."""
        if not matrix.isAssembled():
            compiled.assemble_into(matrix)  # fixes the pattern
        for form in self._forms[len(self._summands) :]:
            term = self._context.own(matrix.duplicate())
            MatrixForm(self._context, [[form]]).assemble_into(term)
            self._summands.append(term)
        matrix.zeroEntries()
        for theta, term in zip(self.coefficients(), self._summands, strict=True):
            matrix.axpy(float(theta), term, SAME_PATTERN)

    def prepare(self, fixed: Indices, budget: float) -> None:
        """Assemble the terms, and their ``fixed`` columns, until they pass ``budget`` bytes."""
        while len(self.fixed_columns) < len(self) and self.size <= budget:
            form = MatrixForm(self._context, [[self._forms[len(self.matrices)]]])
            form.assemble_into(matrix := form.create())
            self.matrices.append(matrix)
            mask = matrix.createVecRight()
            mask.array[:] = np.isin(np.arange(mask.getLocalSize()), fixed)
            matrix.diagonalScale(R=mask)
            self.fixed_columns.append(matrix)
            matrix.destroy()
            mask.destroy()

    @property
    def size(self) -> float:
        """The mean bytes, on one rank, of the matrices that `prepare` has made."""
        return self.matrices.size + self.fixed_columns.size


def decompose(context: Context, form: ufl.Form) -> AffineDecomposition | None:
    """Return the decomposition of a bilinear ``form``, if it changes and has few enough terms."""
    graph, evolving = context.graph, context.variables.evolving
    if len(symbolic.layers(form)) > 1:
        return None
    changing = frozenset(t for t in symbolic.reads(form) if graph.inputs_of([t]) or t in evolving)
    separate = _Separator(changing)
    integrals: dict[Expr, list[ufl.Integral]] = {}
    try:
        for part in form.integrals():
            for theta, rest in separate(compat.remove_component_tensors(part.integrand())).items():
                if not isinstance(rest, classes.Zero):
                    integrals.setdefault(theta, []).append(part.reconstruct(rest))
    except _NotAffine:
        return None
    if not changing or len(integrals) > MOST_TERMS:
        return None
    return AffineDecomposition(
        context, {theta: ufl.Form(parts) for theta, parts in integrals.items()}
    )
