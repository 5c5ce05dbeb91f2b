"""A constraint is arithmetic, and any other text is refused."""

import math
import warnings

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fevaldesign as fd

STUDY = fd.Study(model=fd.FunctionModel({"y": lambda a, b: a * b}), lab={"a": [0, 1], "b": [0, 1]})
PIECES = [
    *[
        "a",
        "b",
        "c",
        "pi",
        "0",
        "2.5",
        "1e999",
        "9" * 320,
        "1j",
        "True",
        "None",
        "'a'",
        "...",
        "0x",
    ],
    *[
        "+",
        "-",
        "*",
        "/",
        "**",
        "//",
        "%",
        "@",
        "<",
        "<=",
        ">",
        "==",
        " in ",
        " if ",
        " and ",
        ":=",
    ],
    *["(", ")", "[", "]", ",", ".", "sqrt(", "log(", "exit(", "lambda:", "f'{", "'\\d'", "1if "],
    *["#", "\n", "\\", "\0", "\ud800", "\u2264", "\x1b", " "],
]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=5).map("".join), st.booleans())
@example("-" * 490, True)
@example("(" * 240 + ")" * 240, True)
@example("a+" * 240, True)
@example("a**" * 160, True)
@example("~" * 490, True)
@example("a" + ".a" * 240 + "+", True)
@example("9" * 400 + "*", True)
@example("9**9**9**9*", True)
def test_a_damaged_constraint_gives_an_input_error_and_nothing_else(junk, before):
    text = f"{junk}a < b" if before else f"a < {junk}"
    try:
        with warnings.catch_warnings(record=True) as noise:
            warnings.simplefilter("always")
            (constraint,) = STUDY.replace(constraints=[text]).constraints
    except fd.InputError as error:
        assert str(error).startswith("study: constraints")
        assert str(error).isprintable()
    else:
        assert not any(map(math.isnan, constraint.slack({"a": 0.5, "b": 0.25})))
    assert not noise


LEAVES = st.sampled_from([("a", 0.5), ("b", 0.25), ("pi", math.pi), ("3", 3.0), ("1e-1", 0.1)])


def joined(parts):
    def join(left, sign, right):
        value = {"+": left[1] + right[1], "-": left[1] - right[1], "*": left[1] * right[1]}[sign]
        return f"({left[0]} {sign} {right[0]})", value

    cosine = parts.map(lambda part: (f"cos({part[0]})", math.cos(part[1])))
    return st.builds(join, parts, st.sampled_from("+-*"), parts) | cosine


@given(st.recursive(LEAVES, joined, max_leaves=8), st.recursive(LEAVES, joined, max_leaves=8))
def test_a_constraint_leaves_the_room_that_its_arithmetic_does(left, right):
    texts = [f"{left[0]} <= {right[0]}", f"{right[0]} >= {left[0]}"]
    for constraint in STUDY.replace(constraints=texts).constraints:
        assert constraint.slack({"a": 0.5, "b": 0.25}) == pytest.approx([right[1] - left[1]])
