"""Every new family and part with everything that a Poisson fit does, so that no pair is missed."""

import pickle
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import ngmm
from ngmm.fitting.linear.start import start
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.fitting.source import LocalSource, partition_objective
from ngmm.formula import learn
from tests.distributions.catalogue import CASES, Case, fitted

every_case = pytest.mark.parametrize("case", CASES, ids=str)
plt.switch_backend("agg")


def estimates(fit):
    return np.concatenate([fit.params, *(part.params for part in fit.parts.values())])


@every_case
@pytest.mark.parametrize(
    ("terms", "method", "tolerance"),
    [
        ("+ (0 + x | g)", "auto", 1e-5),
        ("+ (1 | h)", "auto", 1e-4),
        ("+ (1 | k)", "auto", 0.1),
        ("", "laplace", 0.3),
        ("", ngmm.ODE(steps=48, solver="midpoint"), 1e-5),
        ("", "quadrature", 1e-5),
    ],
    ids=["slopes", "nested", "crossed", "laplace", "ode", "quadrature"],
)
def test_every_structure_and_integrator_meets_the_usual_fit(case, terms, method, tolerance):
    """With any further variance next to zero, the usual estimates are the maximum still."""
    usual = fitted(case)
    formula = case.formula(f"x + (1 | g) {terms}")
    encoder, design, _ = learn(formula, case.data(), usual.family.support, **case.parts())
    model = start(LocalSource(encoder.layout, design), usual._fit.model.family)[0]
    own, rest = usual._fit.solution.params.tensor_split([usual._fit.model.slices[-1].stop])
    params = torch.cat([own, own.new_full((int(bool(terms)),), 1e-5), rest])
    found = Likelihood(model, design, method).evaluate(params, information=False)
    assert found.value == pytest.approx(usual.llf, abs=tolerance)
    assert found.gradient.abs().max() < 0.01 + 10 * tolerance


@pytest.mark.parametrize(
    ("case", "terms"), zip(CASES, cycle(["(x || g)", "(1 | g) + (1 | k)", "1"])), ids=str
)
def test_other_structures_fit_and_predict(case, terms):
    fit, usual = (
        case.fit(f"x + {terms}", method="laplace" if "k" in terms else "auto"),
        fitted(case),
    )
    assert fit.converged
    assert abs(fit.params["x"] - usual.params["x"]) < 2 * max(fit.bse["x"], usual.bse["x"])
    new = case.data().iloc[:2]
    np.testing.assert_allclose(*(x.predictive(new).cdf(new.y) for x in (fit, usual)), atol=0.35)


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
    assert len(fit.plot_diagnostics().axes) == 3
    assert len(fit.posterior().interval()) == 12
    plt.close("all")
    assert 0 <= fit.icc() < 1 and 0 < fit.r2()["marginal"] <= fit.r2()["conditional"]


@every_case
def test_slopes_and_tidy_rows_are_the_coefficients(case):
    fit = fitted(case)
    rows = fit.tidy()
    assert len(rows) == fit.edf
    assert not (rows["lower"] > rows["estimate"]).any() | (rows["upper"] < rows["estimate"]).any()
    rows = rows.set_index(["part", "term"]).sort_index()
    for part, view in {"main": fit, **fit.parts}.items():
        column = "x" if part == "main" else "w"
        wanted = [view.params[column], view.bse[column]]
        for found in (view.trends(column).iloc[0], rows.loc[part, column]):
            assert [found["estimate"], found["se"]] == pytest.approx(wanted, rel=1e-6)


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
    fit, small = fitted(case), case.fit("x")
    table = ngmm.compare(small, fit)
    assert not fit.singular  # the groups of every case do differ
    wanted = stats.chi2.sf(2 * (fit.llf - small.llf), 1) / 2
    assert table["pvalue"].iloc[1] == pytest.approx(wanted, rel=1e-6, abs=0)
    data, options = case.data(), {"folds": 2, "group": "g", **case.parts()}
    scores = ngmm.cross_validate(case.formula("x"), data, case.family, **options)
    held = np.random.default_rng(0).permutation(12)[data.g] % 2 == 0
    logp = case.fit("x", data[~held]).predictive(data[held]).logp(data.y[held])
    assert scores["logp"][0] == pytest.approx(logp.mean())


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
@pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")  # two epochs are too few
def test_a_network_in_every_formula(case, trainer):
    training = ngmm.Training(trainer=trainer, epochs=2, ensemble=1)
    networks = {"zero": "nn(w, hidden=2)", "dispersion": "nn(w, hidden=2)"}
    fit = case.fit("nn(x, hidden=2)", training=training, **networks)
    assert fit.llf == pytest.approx(fit.predictive().logp(case.data().y).sum())
    assert fit.linear().llf == pytest.approx(case.fit("x").llf, abs=1e-6)
    assert fit.summary().as_text().count(": nn(w") == len(fit.parts)


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as found:
        yield found


@every_case
def test_partitions_add_up_to_the_whole(case):
    """That, on models that have travelled as pickles, is all that Dask asks of a family."""
    fit = fitted(case)
    solution, odd = pickle.loads(pickle.dumps(fit._solution)), fit._fit.design.codes["g"] % 2 == 1
    first, second = (
        partition_objective(solution.model, fit._fit.design.take(rows), "auto").evaluate(
            solution.params
        )
        for rows in (odd, ~odd)
    )
    assert (first + second).value == pytest.approx(fit.llf, abs=1e-6)
    assert (first + second).gradient.abs().max() < 1e-3


@pytest.mark.parametrize("case", [Case("ordinal"), Case("gamma", "hurdle", varying=True)], ids=str)
def test_dask_gives_the_local_fit(case, client):
    import dask.dataframe as dd

    fit, local = case.fit(data=dd.from_pandas(case.data(), 2), client=client), fitted(case)
    assert fit.llf == pytest.approx(local.llf, abs=1e-5)
    np.testing.assert_allclose(estimates(fit), estimates(local), atol=1e-3)
    found = pd.DataFrame(fit.predict().compute()).sort_index()
    np.testing.assert_allclose(found, pd.DataFrame(local.predict()), rtol=1e-3, atol=1e-4)
