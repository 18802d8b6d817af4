"""Text to terms. Expansions are those of R's `terms()` and lme4's `findbars()`."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ngmm.errors import FormulaError
from ngmm.formula import parse


def names(predictor):
    return [":".join(variable.name for variable in term) for term in predictor.terms]


@pytest.mark.parametrize(
    ("right", "terms", "intercept"),
    [
        ("a * b", ["a", "b", "a:b"], True),
        ("a:b + c", ["c", "a:b"], True),
        ("a / b / c", ["a", "a:b", "a:b:c"], True),
        ("(a + b) / c", ["a", "b", "a:b:c"], True),
        ("(a + b + c)^2 - b:a", ["a", "b", "c", "a:c", "b:c"], True),
        ("a + a + a:a", ["a"], True),
        ("0 + a", ["a"], False),
        ("-1 + a", ["a"], False),
        ("a + (1 | g) - 1", ["a"], False),
        ("a - 1 + 1", ["a"], True),
        ("a +\n  `b + (c|d)`", ["a", "b + (c|d)"], True),
    ],
)
def test_operators_expand_as_in_r(right, terms, intercept):
    fixed = parse(f"y ~ {right}").fixed
    assert (names(fixed), fixed.intercept) == (terms, intercept)


@pytest.mark.parametrize(
    ("right", "bars"),
    [
        ("(x | g)", [("g", True, ["x"], True)]),
        ("(0 + x || g)", [("g", False, ["x"], False)]),
        ("(1 | a/b)", [("a", True, [], True), ("a:b", True, [], True)]),
        ("(1 | factor(g))", [("g", True, [], True)]),
        ("(1 | a:b) + (0 + x | b:a)", [("a:b", True, [], True), ("a:b", False, ["x"], True)]),
    ],
)
def test_bars_expand_as_in_lme4(right, bars):
    found = parse(f"y ~ {right}").bars
    assert [(b.key, b.effects.intercept, names(b.effects), b.correlated) for b in found] == bars


def test_network_keywords_are_read_apart_from_its_inputs():
    (network,) = parse("y ~ nn(a, log(b), hidden=(16, 8), activation='relu')").fixed.networks
    assert [x.name for x in network.inputs] == ["a", "log(b)"]
    assert dict(network.options) == {"hidden": (16, 8), "activation": "relu"}


def test_linear_counterpart_replaces_each_network_by_its_inputs():
    formula = parse("y ~ a + nn(a, b - c) + offset(t) + (nn(z) | g)")
    assert formula.linear_text() == "y ~ a + I(b - c) + offset(t) + (z | g)"


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + 1|g", "brackets of its own"),
        ("y = x", "one '~'"),
        ("y ~ x + (1 | g", "never closed"),
        ("y ~ x +", "term is missing"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ nn()", "needs inputs"),
        ("y ~ nn(a + b)", "commas"),
        ("y ~ nn(a, hiden=3)", "Did you mean hidden="),
        ("y ~ nn(a, hidden=0)", "positive whole"),
        ("y ~ nn(b) * nn(a)", "interaction"),
        ("y ~ (x * nn(a) | g)", "interaction"),
        ("y ~ NN(a)", r"Did you mean nn\(\)"),
        ("y ~ s(x)", r"nn\(x\)"),
        ("y ~ (x | g) + (1 | g)", "intercept twice"),
        ("y ~ (1 | a | b)", "a/b"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ unit price", "backticks"),
        ("cbind(a) ~ x", "two counts"),
        ("y ~ I(x).__class__", "cannot run"),
        ("y ~ open(x)", "no function open"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nest more than"),
        ("y ~ " + "x + " * 30_000 + "x", "the limit is"),
        ("y ~ I(" + "x + " * 5_000 + "x)", "Cannot read|chains more than"),
        ("y ~ " + " * ".join(f"x{i}" for i in range(40)), "at most 8"),
        ("y ~ (" + " + ".join(f"x{i}" for i in range(400)) + ")^4", "too many terms"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_gets_its_remedy(formula, remedy):
    with pytest.raises(FormulaError, match=remedy):
        parse(formula)


def test_the_caret_stands_under_the_mistake():
    with pytest.raises(FormulaError) as caught:
        parse("y ~ x + 1|g")
    _, line, caret = str(caught.value).splitlines()
    assert line[caret.index("^")] == "|"


WORDS = "y x g 0 1 2.5 1e999 007 . , + - * / : ^ | || ~ = == ! & %in% 'a' `b` `` \\ \0 é ² _0 _ "
WORDS += "np. np.log .dt.year x.mean x. lambda for if in not None TRUE hidden= net= rank= Treatment"
CALLS = ["", "", "nn", "C", "I", "Q", "cbind", "offset", "log", "c", "x.clip"]
PIECES = st.recursive(
    st.sampled_from(WORDS.split()),
    lambda inner: (
        st.builds(str.join, st.sampled_from(["", " ", "+", ",", "|"]), st.lists(inner, max_size=3))
        | st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds(str.format, st.sampled_from(["x[{}]", "{{{}}}"]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.text() | PIECES.map("y ~ {}".format) | PIECES.map("{} ~ x".format))
def test_any_string_parses_or_raises_formula_error(text):
    try:
        formula = parse(text)
    except FormulaError:
        return
    assert formula.text == text
    if not formula.has_dot:
        assert set(parse(formula.linear_text()).columns) == set(formula.columns)
