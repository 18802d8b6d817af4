"""R's spellings, against the model matrices and updated formulas that record.R took from R."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngmm
from ngmm.formula import learn, parse
from ngmm.formula.language.rewriting import updated

RECORD = json.loads(Path(__file__).with_name("recorded.json").read_text())


@pytest.fixture
def data():
    data = pd.DataFrame(RECORD["data"])
    grade = pd.Categorical(data.grade, ["low", "mid", "high"])
    return data.assign(day=pd.to_datetime(data.day), grade=grade)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("right", RECORD["matrices"])
def test_the_columns_are_those_of_rs_model_matrix(data, right):
    data = data[["y", "x", "z", "a"]] if re.search(r"(^| )\.", right) else data
    ours, theirs = learn(f"y ~ {right}", data, "real")[1].fixed, np.array(RECORD["matrices"][right])
    is_same = np.isclose(ours[:, :, None], theirs[:, None], atol=1e-7).all(axis=0)
    assert ours.shape == theirs.shape
    assert is_same.any(axis=0).all()


@pytest.mark.parametrize(("old", "change", "theirs"), RECORD["updates"])
def test_an_updated_formula_is_rs(old, change, theirs):
    def meaning(text):
        found = parse(text)
        terms = set(map(frozenset, found.fixed.terms))
        return found.outcomes, found.fixed.intercept, terms, found.bars

    assert meaning(updated(old, change)) == meaning(theirs)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ t * nn(x)", ". ~ . - t:nn(x)", "y ~ t + nn(x)"),
        ("y ~ z + t * nn(x)", ". ~ . - t * nn(x)", "y ~ z"),
        ("y ~ t * nn(x)", ". ~ . - t", "y ~ nn(x) + t:nn(x) - t"),
    ],
)
def test_only_the_term_that_is_named_leaves_a_varying_effect(old, change, new):
    assert updated(old, change) == new


@pytest.mark.parametrize(
    ("formula", "parts", "words"),
    [
        ("y ~ . + x:z", {}, "leaves out 'x', 'z'"),
        ("y ~ . + (x | a)", {}, "leaves out 'x', 'a'"),
        ("y ~ . - w", {}, "no column 'w'"),
        ("y ~ x", {"dispersion": "~ ."}, "copies the main formula"),
        ("y ~ x", {"dispersion": "~ 0"}, "fixed at 1,"),
        ("y ~ x", {"hurdle": "~ -1"}, "fixed at 1/2"),
        ("y ~ as.numeric(level)", {}, "numbers that its labels spell"),
        ("y ~ relevel(factor(k), ref=2)", {}, "level number 2"),
        ("y ~ x:z + x:a", {}, "they hold 'x'"),
    ],
)
def test_a_model_that_differs_from_rs_warns(data, formula, parts, words):
    data = data[["y", "x", "z", "a", "k"]].assign(level=pd.Categorical(data.k))
    with pytest.warns(ngmm.DataWarning, match=words):
        learn(formula, data, "real", **parts)


@pytest.mark.filterwarnings("error")
def test_a_dot_that_skips_only_a_group_gets_a_note(data):
    encoder = learn("y ~ . + (1 | a)", data[["y", "x", "a"]], "real")[0]
    assert encoder.formula == "y ~ x + (1 | a)"
    assert "leaves out 'a'" in encoder.notes[0]


def test_an_empty_zero_formula_is_no_zero_part(data):
    fits = [ngmm.glmm("k ~ x", data, "poisson", zero_inflation=text) for text in ("~ 0", None)]
    assert fits[0].llf == fits[1].llf
