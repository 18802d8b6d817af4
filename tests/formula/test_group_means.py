"""`mean(x | g)`, against columns that pandas computed."""

import numpy as np
import pandas as pd
import pytest

import ngmm


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), 6)
    level = rng.normal(size=40)[g]
    frame = pd.DataFrame({"g": g, "x": level + rng.normal(size=240)})
    frame["f"], frame["n"] = rng.choice(list("abc"), 240), rng.integers(1, 4, 240)
    frame["y"] = frame.x + 2 * level + rng.normal(size=40)[g] + rng.normal(size=240)
    frame.loc[[3, 50], "y"] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return ngmm.glmm("y ~ x + mean(x | g) + (1 | g)", data)


def by_hand(data):
    used = data.dropna()
    columns = {"m": used.x, "s": used.x**2, "b": used.f == "b", "c": used.f == "c"}
    return used.assign(**{k: x.groupby(used.g).transform("mean") for k, x in columns.items()})


@pytest.mark.parametrize(
    ("ours", "theirs", "dispersion"),
    [
        ("I(x - mean(x|g)) + mean(x^2 | g)", "I(x - m) + s", None),
        ("x * mean(f | g)", "x * (b + c)", None),
        ("x + offset(mean(x | g))", "x + offset(m)", ("~ mean(f == 'b' | g)", "~ b")),
    ],
)
def test_means_are_those_of_the_rows_used(data, ours, theirs, dispersion):
    mine, other = dispersion or (None, None)
    found = ngmm.glmm(f"y ~ {ours} + (1 | g)", data, dispersion=mine)
    expected = ngmm.glmm(f"y ~ {theirs} + (1 | g)", by_hand(data), dispersion=other)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)
    assert found.llf == pytest.approx(expected.llf)


def test_mundlaks_slope_is_the_one_within_groups(data, fit):
    used = data.dropna()
    x, y = (used[k] - used[k].groupby(used.g).transform("mean") for k in "xy")
    assert fit.params["x"] == pytest.approx(x @ y / (x @ x))


def test_frequency_weights_count_as_repeated_rows(data):
    formula = "y ~ x + mean(x | g) + (1 | g)"
    repeated = ngmm.glmm(formula, data.loc[data.index.repeat(data.n)])
    np.testing.assert_allclose(ngmm.glmm(formula, data, freq_weights="n").params, repeated.params)


def test_a_seen_group_keeps_its_mean_and_a_new_one_has_that_of_its_rows(data, fit, tmp_path):
    new = pd.DataFrame({"g": [1, 99, 99, 99, None, 98], "x": [9, 1, 3, np.nan, 5, np.nan]})
    means = np.array([data.x[data.g == 1].mean(), 2, 2, 2, 5, np.nan])
    expected = fit.params.iloc[0] + fit.params["x"] * new.x + fit.params["mean(x | g)"] * means
    fit.save(tmp_path / "fit", data=False)
    for each in (fit, ngmm.load(tmp_path / "fit")):
        np.testing.assert_allclose(each.predict(new, effects="zero"), expected)
    with pytest.raises(ngmm.DataError, match="needs each row's group"):
        fit.predict(new[["x"]], effects="zero")


def test_tables_hold_the_mean_while_its_column_moves(fit):
    slopes = fit.marginal_effects()["estimate"]
    np.testing.assert_allclose(slopes[["x", "mean(x | g)"]], fit.params[1:], rtol=1e-6)
    assert fit.effect("x", [0, 1])["estimate"].diff()[1] == pytest.approx(fit.params["x"])
    means = fit.means("x", at={"x": [0, 1]})["estimate"]
    assert np.diff(means)[0] == pytest.approx(fit.params["x"])


def test_a_factors_shares_are_one_term(data, tmp_path):
    fit = ngmm.glmm("y ~ f + mean(f | g) + (1 | g)", data)
    assert list(fit.params.index[-2:]) == ["mean(f | g)[b]", "mean(f | g)[c]"]
    assert fit.anova().loc["mean(f | g)", "df"] == 2
    assert len(fit.update(". ~ . - mean(f | g)").params) == 3
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(ngmm.load(tmp_path / "fit").predict(data), fit.predict(data))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("mean(y | g)", "holds the response"),
        ("log(mean(f | g))", "must stand alone"),
        ("mean(poly(x, 2) | g)", "one number or label"),
        ("mean(x | school)", "no column 'school'"),
    ],
)
def test_a_mean_with_no_meaning_is_refused(data, term, message):
    with pytest.raises(ValueError, match=message):
        ngmm.glmm(f"y ~ {term} + (1 | g)", data)
