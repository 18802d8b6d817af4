"""`latent` takes its students through the same door, and keeps their scores beside them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import ngmm
from tests.storage import kinds

STUDENTS = kinds.simulate()
SCORES = kinds.scores(STUDENTS).mask(np.eye(96, 4, dtype=bool))
ITEMS = pd.DataFrame({"item": SCORES.columns, "domain": "reading", "delta1": -0.5, "delta2": 1.0})


def latent(students=STUDENTS, scores=SCORES, formula="~ scale(x) + a + (1 | g)", **options):
    return ngmm.latent(formula, students, responses=scores, items=ITEMS, **options)


@pytest.fixture(scope="module")
def expected():
    return latent()


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.set_axis(["twin", "other"] * 48),
        pl.from_pandas,
        pa.Table.from_pandas,
    ],
    ids=["arrow-backed", "repeated index", "polars", "arrow"],
)
def test_any_container_gives_the_same_proficiencies(expected, convert):
    assert_allclose(
        latent(convert(STUDENTS), convert(SCORES)).proficiency(), expected.proficiency()
    )


def test_the_order_of_students_and_items_and_the_school_labels_do_not_matter(expected):
    students = STUDENTS.assign(g="school " + STUDENTS.g.astype(str)).sample(frac=1, random_state=0)
    fit = latent(students, SCORES.loc[students.index, ::-1])
    assert fit.proficiency().index.equals(students.index)
    assert_allclose(fit.proficiency().sort_index(), expected.proficiency(), atol=1e-8)


def test_a_student_with_a_missing_input_goes_with_their_scores():
    holed = STUDENTS.assign(x=STUDENTS.x.mask(STUDENTS.index == 5), unused=np.nan)
    fit = latent(holed)
    pd.testing.assert_frame_equal(
        fit.proficiency(), latent(STUDENTS.drop(5), SCORES.drop(5)).proficiency()
    )
    assert "Dropped 1 row" in str(fit.summary())
    with pytest.raises(ngmm.DataError, match="'x'"):
        latent(holed, missing="raise")


def test_a_school_is_recognised_in_another_type_when_scoring(expected):
    scored = expected.score(STUDENTS.astype({"g": str}), SCORES)
    pd.testing.assert_frame_equal(scored, expected.score(STUDENTS, SCORES))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"students": STUDENTS.astype({"x": str}), "formula": "~ x"}, "'x' holds numbers as text"),
        ({"formula": "~ X"}, "Did you mean 'x'"),
        ({"formula": "~ log(h)"}, "-inf in row 0"),
        ({"students": STUDENTS.assign(g=1)}, "one level"),
        ({"scores": SCORES[::-1]}, "indexes of students and responses"),
        ({"scores": SCORES.fillna(9)}, "'item0' is 9 in row 0"),
        ({"scores": SCORES.astype(object).fillna("n.a.")}, "'item0'.*'n.a.'"),
    ],
)
def test_bad_students_or_scores_are_named(change, message):
    with pytest.raises(ngmm.DataError, match=message):
        latent(**change)
