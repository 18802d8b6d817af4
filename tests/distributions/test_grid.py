"""Every new family and part with everything that a Poisson fit does, so that no pair is missed."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngmm
from tests.distributions.catalogue import CASES

every_case = pytest.mark.parametrize("case", CASES, ids=str)
plt.switch_backend("agg")


@cache
def fitted(case):
    return case.fit()


def estimates(fit):
    return np.concatenate([fit.params, *(part.params for part in fit.parts.values())])


@every_case
@pytest.mark.parametrize(
    ("terms", "method"),
    [
        ("", "auto"),
        ("+ (x || g)", "auto"),
        ("+ (1 | g/h)", ngmm.Quadrature(nodes=3)),
        ("+ (1 | g) + (1 | k)", "auto"),
        ("+ (1 | g)", "laplace"),
        ("+ (1 | g)", ngmm.ODE(steps=48)),
    ],
    ids=["none", "slopes", "nested", "crossed", "laplace", "ode"],
)
def test_every_structure_and_integrator_finds_the_same_slope(case, terms, method):
    fit, usual = case.fit(f"x {terms}", method=method), fitted(case)
    assert fit.converged
    assert abs(fit.params["x"] - usual.params["x"]) < 2 * max(fit.bse["x"], usual.bse["x"])
    assert fit.llf > usual.llf - 0.7 if terms else fit.llf < usual.llf + 1e-6
    assert np.isfinite(fit.predict(case.data().iloc[:2]).to_numpy()).all()


@every_case
def test_frequency_weights_repeat_rows_and_an_offset_moves_a_slope(case):
    data = case.data().assign(times=lambda d: 1 + d.index % 2)
    weighted = case.fit("x + offset(x) + (1 | g)", data, freq_weights="times")
    repeated = case.fit(data=data.loc[data.index.repeat(data.times)])
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-5)
    assert weighted.params["x"] + 1 == pytest.approx(repeated.params["x"], abs=1e-4)


@every_case
def test_summary_effects_and_plots(case):
    fit, parts = fitted(case), case.parts()
    text = fit.summary().as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert text.count("\n  w ") == len(parts) == len(fit.parts)
    assert ("Thresholds:" in text) == (case.family == "ordinal")
    for view, column in [(fit, "x"), *((part, "w") for part in fit.parts.values())]:
        step = view.effect(column, at=[0, 1])["estimate"].diff().iloc[1]
        assert step == pytest.approx(view.params[column])
    assert len(fit.plot_effects().axes) == 1 + len(parts)
    assert len(fit.plot_diagnostics().axes) == 3 and len(fit.plot_random_effects().axes) == 1
    plt.close("all")
    assert 0 <= fit.icc() < 1 and 0 < fit.r2()["marginal"] <= fit.r2()["conditional"]


@every_case
def test_a_marginal_effect_is_the_slope_of_the_predicted_mean(case):
    fit, data = fitted(case), case.data()
    up, down = (
        fit.predictive(data.assign(x=data.x + by), "marginal").mean() for by in (1e-3, -1e-3)
    )
    found = fit.marginal_effects().loc["x"]
    trials = data.n if case.has_trials else 1
    assert found["estimate"] == pytest.approx(((up - down) / trials).mean() / 2e-3, rel=1e-3)
    assert found["se"] / found["estimate"] == pytest.approx(1 / fit.tvalues["x"], rel=0.7)


@every_case
def test_simulations_refit_and_residuals_are_normal(case):
    fit = fitted(case)
    assert stats.kstest(fit.quantile_residuals(), "norm").pvalue > 0.01
    assert abs(fit.resid.mean()) < 0.2 * fit.resid.std()
    assert stats.ks_2samp(fit.simulate(20).to_numpy().ravel(), case.data().y).pvalue > 0.01
    (replicate,) = fit.bootstrap(1).to_dict("records")
    assert len(replicate) == fit.edf
    assert abs(replicate["x"] - fit.params["x"]) < 4 * fit.bse["x"]


@every_case
def test_comparison_and_cross_validation(case):
    fit, small = fitted(case), case.fit("(1 | g)")
    table = ngmm.compare(small, fit)
    assert table["pvalue"].iloc[1] == pytest.approx(stats.chi2.sf(2 * (fit.llf - small.llf), 1))
    formula = case.formula("x + (1 | g)")
    scores = ngmm.cross_validate(formula, case.data(), case.family, folds=2, **case.parts())
    assert -0.6 < scores["logp"].mean() - fit.llf / fit.nobs < 0.05


@every_case
@pytest.mark.parametrize("data", [True, False])
def test_a_saved_fit_gives_the_same_answers(case, data, tmp_path):
    fit, new = fitted(case), case.data().iloc[::30]
    fit.save(tmp_path / "fit.ngmm", data=data)
    loaded = ngmm.load(tmp_path / "fit.ngmm")
    assert loaded.summary().as_text() == fit.summary().as_text()
    np.testing.assert_allclose(loaded.predict(new), fit.predict(new), rtol=1e-4)
    logps = (x.predictive(new).logp(new.y) for x in (loaded, fit))
    np.testing.assert_allclose(*logps, atol=1e-4)


@every_case
@pytest.mark.parametrize("trainer", ["gauss-newton", "adam"])
@pytest.mark.filterwarnings("ignore:The networks were still improving")
def test_a_network_in_every_formula(case, trainer):
    epochs = 3 if trainer == "adam" else None
    training = ngmm.Training(trainer=trainer, epochs=epochs, ensemble=1)
    fit = case.fit("nn(x) + (1 | g)", zero="nn(w)", dispersion="nn(w)", training=training)
    without = case.fit("(1 | g)", zero="1", dispersion="1")
    assert fit.llf > without.llf - 0.5
    assert fit.linear().llf == pytest.approx(fitted(case).llf, abs=1e-6)
    assert fit.summary().as_text().count(": nn(w)") == len(fit.parts)
    assert np.isfinite(fit.predictive().logp(case.data().y)).all()


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as found:
        yield found


@every_case
def test_dask_gives_the_local_fit(case, client):
    import dask.dataframe as dd

    fit, local = case.fit(data=dd.from_pandas(case.data(), 2), client=client), fitted(case)
    assert fit.llf == pytest.approx(local.llf, abs=1e-5)
    np.testing.assert_allclose(estimates(fit), estimates(local), atol=1e-3)
    found = pd.DataFrame(fit.predict().compute()).sort_index()
    np.testing.assert_allclose(found, pd.DataFrame(local.predict()), rtol=1e-3, atol=1e-4)
