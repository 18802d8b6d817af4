"""`update` of further formulas and of arrays, and what statsmodels' names mean here."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ngmm
from tests.tables.designs import frame

DATA = frame(0)


def test_a_dot_in_a_further_formula_is_the_old_formula():
    fit = ngmm.glmm("y ~ x", DATA, dispersion="~ x + b")
    found = fit.update(dispersion="~ . - x + on")
    assert list(found.parts["dispersion"].params.index) == ["Intercept", "b[T.v]", "on"]


def test_new_data_need_new_arrays():
    fit, half = ngmm.glmm("y ~ x", DATA, var_weights=DATA.z.to_numpy()), DATA.iloc[::2]
    with pytest.raises(ngmm.DataError, match=r"update\(data=..., var_weights=...\)"):
        fit.update(data=half)
    found = fit.update(data=half, var_weights=half.z.to_numpy())
    np.testing.assert_allclose(found.params, smf.wls("y ~ x", half, weights=half.z).fit().params)


@pytest.mark.parametrize("terms", ["0 + a + x", "0 + x", "0 + a:x", "0 + on", "0 + z + I(1 - z)"])
def test_degrees_of_freedom_count_an_implicit_constant(terms):
    ours, theirs = ngmm.glmm(f"y ~ {terms}", DATA), smf.ols(f"y ~ {terms}", DATA).fit()
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


def test_a_prediction_is_of_the_frame_as_it_was():
    fit, new = ngmm.glmm("y ~ x", DATA), DATA.head(3).assign(x=0.0)
    before = fit.get_prediction(new)
    new.loc[:, "x"] = 1.0
    np.testing.assert_allclose(before.predicted_mean, fit.params["Intercept"])
