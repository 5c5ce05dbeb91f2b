"""Forms that DOLFINx must be given in pieces.

A blocked residual is held as one form. Its test functions have *parts*, as those of a
``ufl.MixedFunctionSpace`` do, and each integral holds the test function of one part.
"""

from collections.abc import Hashable, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments

from fevaldesign.pde.symbolic.derivatives import diff_function
from fevaldesign.pde.symbolic.traversal import substitute

#: A bilinear form for each row and column. A plain problem has one, and a zero block is empty.
Blocks = list[list[ufl.Form]]


def summed(forms: Sequence[ufl.Form]) -> ufl.Form:
    """Return the sum of ``forms``, with their integrals kept apart."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def rows(form: ufl.Form, count: int) -> list[ufl.Form]:
    """Split a blocked ``form`` into its ``count`` rows, each with a plain test function."""
    if count == 1:
        return [form]
    forms: list[list[ufl.Form]] = [[] for _ in range(count)]
    for integral in form.integrals():
        (test,) = (a for a in extract_arguments(integral.integrand()) if a.number() == 0)
        plain = ufl.TestFunction(test.ufl_function_space())
        forms[test.part()].append(substitute(ufl.Form([integral]), {test: plain}))
    return [summed(row) for row in forms]


def jacobian(residual: ufl.Form, unknowns: Sequence[fem.Function]) -> Blocks:
    """Return the derivative of row ``i`` of ``residual`` for ``unknowns[j]``, at ``[i][j]``."""
    return [
        [diff_function(row, unknown, 1) for unknown in unknowns]
        for row in rows(residual, len(unknowns))
    ]


def layers(form: ufl.Form) -> list[ufl.Form]:
    """Split ``form`` into summands with one mesh each, and one set of tags for each measure."""
    groups: list[tuple[dict[Hashable, object], list[ufl.Integral]]] = []
    for integral in form.integrals():
        needs = {"mesh": integral.ufl_domain(), integral.integral_type(): integral.subdomain_data()}
        for shared, integrals in groups:
            if all(shared.get(key, value) is value for key, value in needs.items()):
                shared.update(needs.items())
                integrals.append(integral)
                break
        else:
            groups.append((dict(needs.items()), [integral]))
    return [form] if len(groups) == 1 else [ufl.Form(integrals) for _, integrals in groups]
