"""The ways in which a user may state a problem's forms, brought into one."""

from collections.abc import Iterator, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.classes import Expr

from fevaldesign.errors import InputError
from fevaldesign.pde import compat, script, symbolic
from fevaldesign.pde.problems import Problem

#: A form, with its row and column in a user's lists. None leaves them to the form's arguments.
_Term = tuple[ufl.Form, int | None, int | None]


def residual_terms(problem: Problem, unknowns: Sequence[fem.Function]) -> list[ufl.Form]:
    """Return the linear forms whose sum is the residual of ``problem`` for its ``unknowns``.

    Each trial function is replaced by its unknown. With several unknowns, each form holds one test
    function, whose part is the number of its unknown.
    """
    stated, right = problem.residual, problem.rhs
    if isinstance(stated, ufl.equation.Equation) and right is None:
        stated, right = stated.lhs, stated.rhs
    if isinstance(right, int | float) and right == 0:
        right = None
    terms = list(_terms(stated, len(unknowns)))
    terms += [(-form, row, column) for form, row, column in _terms(right, len(unknowns))]
    forms, has_trial = [], False
    for form, row, column in terms:
        trials: dict[Expr, Expr] = {
            trial: unknowns[_unknown_index(trial, column, unknowns)]
            for trial in _arguments(form, 1)
        }
        has_trial |= bool(trials)
        for unknown in unknowns if has_trial else ():
            if unknown in form.coefficients():
                raise InputError(
                    "The form holds both a trial function and its unknown, "
                    f"'{script.name_of(unknown)}'. Write a nonlinear residual with the unknown "
                    "alone; give old values their own Function."
                )
        if not all(map(_has_test_function, symbolic.expand(form).integrals())):
            raise InputError(_needs_test_function(unknowns))
        for number, part in _by_argument(symbolic.substitute(form, trials), 0, row, unknowns):
            forms.append(_with_part(part, 0, number if len(unknowns) > 1 else None))
    return forms


def bilinear_blocks(stated: object, unknowns: Sequence[fem.Function]) -> symbolic.Blocks:
    """Split the ``stated`` bilinear form, or rows of them, by pairs of ``unknowns``."""
    blocks = [[ufl.Form([]) for _ in unknowns] for _ in unknowns]
    for form, row, column in _terms(stated, len(unknowns)):
        if not (_arguments(form, 0) and _arguments(form, 1)):
            raise InputError("'preconditioner' needs a trial and a test function in each form.")
        for i, in_row in _by_argument(form, 0, row, unknowns):
            for j, block in _by_argument(in_row, 1, column, unknowns):
                plain = _with_part(_with_part(block, 0, None), 1, None)
                blocks[i][j] = symbolic.summed([blocks[i][j], plain])
    return blocks


def _terms(stated: object, count: int, place: tuple[int, ...] = ()) -> Iterator[_Term]:
    if stated is None or isinstance(stated, ufl.ZeroBaseForm):
        return
    if isinstance(stated, list | tuple) and len(place) < 2:
        if len(stated) != count:
            raise InputError(
                f"A list holds {len(stated)} form(s) for {count} unknown(s). Give one for each, "
                "with None for a zero, as in Problem([F0, F1], [u, p], bcs)."
            )
        for index, item in enumerate(stated):
            yield from _terms(item, count, (*place, index))
    elif isinstance(stated, ufl.Form):
        row, column, *_ = *place, None, None
        yield stated, row, column
    elif isinstance(stated, bool):
        raise InputError(
            "Python turns a == L into False when they are lists. Write Problem(a, [u, p], bcs, "
            "rhs=L)."
        )
    else:
        raise InputError(
            f"A residual must be a UFL form or an equation a == L, not a {type(stated).__name__}."
            " Pass it as it was before fem.form compiled it, with its measure."
        )


def _arguments(form: ufl.Form, number: int) -> list[ufl.Argument]:
    """Return the test functions of a form if ``number`` is 0, and its trial functions if 1."""
    arguments = dict.fromkeys(n for n in symbolic.nodes(form) if isinstance(n, ufl.Argument))
    return sorted((a for a in arguments if a.number() == number), key=lambda a: a.part() or 0)


def _has_test_function(integral: ufl.Integral) -> bool:
    return any(argument.number() == 0 for argument in extract_arguments(integral.integrand()))


def _unknown_index(
    argument: ufl.Argument, given: int | None, unknowns: Sequence[fem.Function]
) -> int:
    """Return the number of the unknown that a test or trial function belongs to."""
    space = compat.handle(argument.ufl_function_space())
    matches = [i for i, f in enumerate(unknowns) if compat.handle(f.function_space) is space]
    if given is not None:
        matches = [i for i in matches if i == given]
    elif len(matches) > 1:
        matches = [i for i in matches if i == argument.part()]
    if not matches:
        raise InputError(_needs_test_function(unknowns if given is None else [unknowns[given]]))
    return matches[0]


def _needs_test_function(unknowns: Sequence[fem.Function]) -> str:
    names = "' or '".join(map(script.name_of, unknowns))
    return (
        "Every term of a residual needs a test function from the space of its unknown, the "
        f"Function '{names}'. In a blocked problem, list the forms in the order of the unknowns."
    )


def _by_argument(
    form: ufl.Form, number: int, given: int | None, unknowns: Sequence[fem.Function]
) -> Iterator[tuple[int, ufl.Form]]:
    """Split a form by its test or its trial functions. Yield (unknown's index, terms)."""
    arguments = _arguments(form, number)
    for argument in arguments:
        terms = form if len(arguments) == 1 else symbolic.expand(form)
        for other in arguments:
            if other is not argument:
                terms = symbolic.at_zero(terms, other)
        yield _unknown_index(argument, given, unknowns), terms


def _with_part(form: ufl.Form, number: int, part: int | None) -> ufl.Form:
    """Give a form's test or trial function a part, or none."""
    others = {
        argument: ufl.Argument(argument.ufl_function_space(), number, part)
        for argument in _arguments(form, number)
        if argument.part() != part
    }
    return symbolic.substitute(form, others) if others else form
