"""The arrays that a formula makes, against formulaic's own and against plain numpy."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from ngmm.errors import DataError, DataWarning, FormulaError
from ngmm.formula import learn

TERMS = [
    *("x + a", "0 + a + b", "0 + x + b", "a * b * x", "0 + a * x", "a:b", "0 + a:b", "a / x"),
    *("x + x:a", "x:z + a", "a + a:b", "a:x + b:x", "C(k)", "C(a, Treatment('q'))", "C(a, Sum):x"),
    *("C(a, contr.helmert) * b", "C(a, levels=['r', 'q', 'p'])", "np.log(x) + I(z ** 2)"),
    *("scale(x) + center(z)", "poly(x, 3)", "bs(x, df=5):b", "cr(x, df=4)", "I(x > 2)"),
    *("poly(x, 2, True)", "cr(x, 4, None, -1.5, 9.5)", "bs(x, 5, None, 2, True, -9, 9, 'clip')"),
    *(
        terms.replace("B", "bs(x, df=5, include_intercept=True)")
        for terms in ("B", "0 + B", "0 + B + a", "0 + a + B", "B:a", "B * a", "B:z", "z + B:z")
    ),
]


@pytest.mark.parametrize("terms", TERMS)
def test_linear_columns_and_names_are_formulaics(frame, terms):
    encoder, design, _ = learn(f"y ~ {terms}", frame, "real")
    expected = model_matrix(terms, frame)
    assert encoder.layout.fixed_names == tuple(expected.columns)
    assert_allclose(design.fixed, expected.to_numpy(dtype=float), atol=1e-12)


@pytest.mark.parametrize("terms", [*TERMS, "I(x - mean(x))", "I(x > x.quantile(0.3))"])
def test_one_row_is_encoded_as_it_was_in_training(frame, terms):
    encoder, design, _ = learn(f"y ~ {terms}", frame, "real")
    assert_allclose(encoder.encode(frame.iloc[[7]]).fixed, design.fixed[[7]], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k * d.k),
        ("I(-x^2)", lambda d: -d.x * d.x),
        ("sqrt(x^2 + 1)", lambda d: np.hypot(d.x, 1)),
        ("exp10(z)", lambda d: 10**d.z),
        ("log(x, 10)", lambda d: np.log10(d.x)),
        ("I(k %% 2)", lambda d: d.k % 2),
        ("I(x > 2 & a == 'p')", lambda d: (d.x > 2) & (d.a == "p")),
        ("I(a %in% c('p', 'r'))", lambda d: d.a != "q"),
        ("ifelse(b == 'u', x, 0)", lambda d: d.x * (d.b == "u")),
        ("b.map({'u': 1, 'v': 4})", lambda d: 1 + 3 * (d.b == "v")),
    ],
)
def test_expressions_have_rs_meaning(frame, term, expected):
    assert_allclose(learn(f"y ~ {term}", frame, "real")[1].fixed[:, 1], expected(frame))


def test_small_integers_do_not_overflow_in_products(frame):
    data = frame.assign(u=np.int8(100), v=(frame.k + 100).astype("int8"))
    fixed = learn("y ~ 0 + I(u * v) + u:v", data, "real")[1].fixed
    assert_array_equal(fixed.T, [100 * (frame.k + 100)] * 2)


def test_similar_names_do_not_share_a_transforms_state(frame):
    data = frame.assign(**{"a b": frame.x, "a-b": frame.z, "a_b": frame.k})
    fixed = learn("y ~ 0 + scale(`a b`) + scale(`a-b`) + scale(a_b)", data, "real")[1].fixed
    assert_allclose(fixed.std(axis=0, ddof=1), 1)


def test_splines_go_on_straight_beyond_the_training_range(frame):
    encoder, *_ = learn("y ~ bs(x, df=5)", frame, "real")
    edge = frame.x.max()
    rows = encoder.encode({"x": edge + np.array([-1e-5, 0, 1, 2])}).fixed
    assert_allclose(rows[3] - rows[2], rows[2] - rows[1], atol=1e-9)
    assert_allclose(rows[2] - rows[1], (rows[1] - rows[0]) / 1e-5, atol=1e-3)


@pytest.mark.parametrize("term", ["x.cumsum()", "x.rank()", "np.sort(x)", "x[::-1]"])
def test_a_term_that_depends_on_other_rows_is_refused(frame, term):
    with pytest.raises(FormulaError, match="other rows|not a term"):
        learn(f"y ~ {term}", frame, "real")


def test_a_formula_cannot_see_the_callers_variables():
    with pytest.raises(DataError, match="no column 'TERMS'"):
        learn("y ~ I(y + TERMS)", {"y": [1.0, 2.0]}, "real")


def test_offsets_and_the_log_exposure_add_up(frame):
    design = learn("k ~ offset(log(x))", frame, "count", offset="z", exposure=frame.n)[1]
    assert_allclose(design.offset, np.log(frame.x * frame.n) + frame.z)


def test_nested_groups_are_the_combinations_that_occur(frame):
    encoder, design, _ = learn("y ~ (1 | g/b)", frame, "real")
    labels = encoder.layout.groups["g:b"][design.codes["g:b"]]
    assert list(labels) == list(frame.g.astype(str) + ":" + frame.b)


def test_combinations_that_read_alike_stay_apart():
    data = {"y": [1.0, 2, 3, 4], "a": ["p:q", "p"] * 2, "b": ["r", "q:r"] * 2}
    assert learn("y ~ (1 | a:b)", data, "real")[0].layout.groups["a:b"].nunique() == 2


def test_dot_stands_for_the_columns_used_nowhere_else(frame):
    encoder, *_ = learn("y ~ x + nn(.) + (1 | g)", frame, "real", var_weights="n")
    (spec,) = encoder.layout.networks
    assert (spec.numeric, spec.categorical) == (("z", "k"), ("a", "b"))


def test_learnt_holes_are_kept_as_nan_or_as_their_own_level(frame):
    frame.loc[0, "x"], frame.loc[1, "a"], frame.loc[2, "y"] = np.nan, None, np.nan
    _, design, _ = learn("y ~ nn(x, a)", frame, "real", missing="learn")
    assert list(design.rows[:3]) == [0, 1, 3]
    assert np.isnan(design.networks[0].numbers[0, 0])
    assert design.networks[0].codes[1, 0] == 3


def test_dates_are_days_in_a_network_and_labels_as_a_group(frame):
    frame["t"] = pd.Timestamp("1970-01-11") + pd.to_timedelta(frame.g, unit="D")
    encoder, design, _ = learn("y ~ nn(t) + (1 | t)", frame, "real")
    assert_array_equal(design.networks[0].numbers[:, 0], frame.g + 10)
    assert_array_equal(encoder.encode({"t": frame.t.dt.date[::-1]}).codes["t"], frame.g[::-1])


def test_images_get_a_channel_axis_and_must_keep_their_shape(frame):
    images = np.arange(60 * 4, dtype=np.uint8).reshape(60, 2, 2)
    encoder, design, _ = learn("y ~ nn(image)", {"y": frame.y, "image": images}, "real")
    assert_array_equal(design.networks[0].images, images[..., None])
    with pytest.raises(DataError, match=r"shape \(2, 2, 1\) at fit"):
        encoder.encode({"image": np.zeros((3, 4, 4), np.uint8)})


def test_an_unseen_level_in_a_network_is_marked_and_warned_of(frame):
    encoder, *_ = learn("y ~ nn(a)", frame, "real")
    with pytest.warns(DataWarning, match="'new'.*average level"):
        assert list(encoder.encode({"a": ["q", "new"]}).networks[0].codes[:, 0]) == [1, -1]


def test_the_table_is_a_copy_of_just_what_was_used(frame):
    frame.loc[0, "x"] = np.nan
    expected = frame.x[1:].copy()
    table = learn("y ~ x + (1 | g)", frame, "real")[2]
    frame.loc[:, "x"] = 0.0
    assert set(table.columns) == {"y", "x", "g"}
    pd.testing.assert_series_equal(table.column("x"), expected, check_index_type=False)
