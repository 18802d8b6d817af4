"""A number that depends on how the terms are coded comes with a warning."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

import ngmm

CELLS = pd.DataFrame([(a, flag) for a in "pqr" for flag in (False, True)], columns=["a", "flag"])


def fit_without(clean, cell, formula):
    a, flag = CELLS.loc[cell]
    with pytest.warns(ngmm.DataWarning, match="Dropped"):
        return ngmm.glmm(formula, clean[(clean.a != a) | (clean.flag != flag)])


@pytest.mark.parametrize("cell", [0, 3, 5])
@pytest.mark.parametrize("terms", ["a * flag", "C(a, Sum) * C(flag)", "0 + a:C(flag)"])
def test_only_the_empty_cell_warns_however_it_is_coded(clean, cell, terms):
    fit = fit_without(clean, cell, f"y ~ {terms}")
    assert fit.predict(CELLS.drop(cell)).notna().all() and fit.fittedvalues.notna().all()
    for use in (fit.predict, fit.predictive):
        with pytest.warns(ngmm.DataWarning, match=f"row {cell} cannot be estimated"):
            use(CELLS)


@pytest.mark.parametrize("data", [True, False])
def test_a_loaded_fit_knows_its_empty_cell(clean, tmp_path, data):
    fit_without(clean, 0, "y ~ a * flag + (1 | g)").save(tmp_path / "fit", data=data)
    with pytest.warns(ngmm.DataWarning, match="row 0 cannot be estimated"):
        ngmm.load(tmp_path / "fit").predict(CELLS, effects="zero")


def test_averages_over_an_empty_cell_warn(clean):
    fit = fit_without(clean, 5, "y ~ a * flag + x")
    assert len(fit.effect("x", at=[1, 2])) == len(fit.effect("a", at=["p", "q"]))
    with pytest.warns(ngmm.DataWarning, match="effect at a = r cannot be estimated"):
        fit.effect("a")
    with pytest.warns(ngmm.DataWarning, match="cannot be estimated") as caught:
        fit.marginal_effects()
    assert [str(w.message).split("'")[1] for w in caught] == ["a", "flag"]


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1, 0), (1e9, 0), (1, 1.7e9)])
def test_a_row_that_breaks_a_collinearity_warns_in_any_units(clean, scale, shift):
    data = clean.assign(x=clean.x * scale + shift, z=clean.z * scale)
    with pytest.warns(ngmm.DataWarning, match="both"):
        fit = ngmm.glmm("y ~ x + z + I(x + 2 * z) + both", data.assign(both=data.x - data.z))
    new = pd.DataFrame({"x": np.array([1, -40, 300]) * scale + shift, "z": 7 * scale})
    with pytest.warns(ngmm.DataWarning, match="row 1 cannot be estimated"):
        fit.predict(new.assign(both=new.x - new.z + [0, scale, 0]))


def test_a_random_effect_that_was_dropped_warns_only_where_it_is_used(clean):
    with pytest.warns(ngmm.DataWarning, match="Dropped from the random"):
        fit = ngmm.glmm("y ~ x + (dose | g)", clean.assign(dose=2.0))
    new = pd.DataFrame({"x": 1, "dose": [2, 3], "g": 0})
    assert fit.predict(new, effects="zero").notna().all()
    for use in (fit.predict, fit.random_sd):
        with pytest.warns(ngmm.DataWarning, match="row 1 cannot be estimated"):
            use(new)


def test_a_contrast_is_estimable_just_if_it_lies_in_the_row_space(clean):
    fit = fit_without(clean, 0, "y ~ a * flag")
    rows = fit._encoder.encode(CELLS).fixed
    contrasts = (rows[:, None] - rows).reshape(-1, 6) / 3
    expected = np.abs(contrasts @ null_space(rows[1:])).max(axis=1) < 1e-9
    np.testing.assert_array_equal(fit._fit.estimability.holds(contrasts), expected)
