"""What a fit reports of its processes and residuals, against dense algebra and refits by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone

import ngmm
from ngmm.sklearn import NGMMRegressor
from tests.processes.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore::ngmm.DataWarning")
D = panel()
SAME = np.equal.outer(D.g.values, D.g.values)


@pytest.fixture(autouse=True)
def no_figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def decay(one, other, length):
    return np.exp(-np.linalg.norm(np.array(one)[:, None] - np.array(other), axis=2) / length)


def test_the_interval_of_rho_ends_where_the_dense_profile_falls_by_1_92():
    fit, lags = ngmm.glmm("y ~ 1", D, residual="ar1(t | g)"), np.subtract.outer(*[D.t.values] * 2)

    def profile(rho):
        inverse = np.linalg.inv(correlation := SAME * rho ** np.abs(lags))
        left = D.y.values - (inverse @ D.y.values).sum() / inverse.sum()
        covariance = correlation * (left @ inverse @ left) / len(D)
        return stats.multivariate_normal(cov=covariance).logpdf(left) - fit.llf + 1.92073

    rho, lower, upper = fit.variance_components().loc["rho(Residual)"]
    ends = optimize.brentq(profile, -0.5, rho), optimize.brentq(profile, rho, 0.95)
    assert (lower, upper) == pytest.approx(ends, abs=1e-3)


def test_a_path_is_the_dense_posterior_of_the_process_alone():
    fit = ngmm.glmm("y ~ x + (1 | arm) + ou(day | g)", D)
    sd, length = fit.processes.iloc[0][["sd", "range"]]
    total = sd**2 * SAME * decay(D[["day"]], D[["day"]], length) + fit.scale * np.eye(len(D))
    total += fit.cov_re["arm"].iloc[0, 0] * np.equal.outer(*[D.arm.to_numpy(str)] * 2)
    (axes,) = fit.plot_processes(groups=[7], ahead=3).axes
    times, drawn = axes.lines[2].get_data()
    cross = sd**2 * (D.g == 7).values * decay(np.c_[times], D[["day"]], length)
    left = D.y - fit.predict(effects="zero")
    np.testing.assert_allclose(drawn, cross @ np.linalg.solve(total, left), atol=1e-6)
    variance = sd**2 - cross[-1] @ np.linalg.solve(total, cross[-1])
    band = axes.collections[1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == D.day.max() + 3, 1]) == pytest.approx(3.919928 * variance**0.5)


def test_a_map_is_dense_kriging():
    fit, places = ngmm.glmm("y ~ x + matern(east, north, nu=0.5)", D), D[["east", "north"]]
    sd, length = fit.processes.iloc[0][["sd", "range"]]
    total = sd**2 * decay(places, places, length) + fit.scale * np.eye(len(D))
    cross = sd**2 * decay([[D.east.max(), D.north.min()]], places, length)[0]
    mean, spread = (x.collections[0].get_array()[0, -1] for x in fit.plot_processes().axes[:2])
    weights = np.linalg.solve(total, cross)
    assert mean == pytest.approx(weights @ (D.y - fit.predict(effects="zero")), abs=1e-5)
    assert spread**2 == pytest.approx(sd**2 - weights @ cross, abs=1e-5)


def test_the_autocorrelation_panel_shows_what_a_process_removes():
    milk = ngmm.datasets.load("milk")
    plain = ngmm.glmm("protein ~ factor(Time) + (1 | Cow)", milk)
    figures = (
        plain.plot_diagnostics(time="Time"),
        plain.update(". ~ . + ou(Time | Cow)").plot_diagnostics(),
    )
    before, after = (x.axes[3].lines[-1].get_ydata()[0] for x in figures)
    assert before > 0.3 and abs(after) < 0.08


def test_shares_of_variance_count_processes_and_the_visits_own_variances():
    fit = ngmm.glmm("y ~ x + (1 | g) + matern(east, north, nu=1.5)", D, residual="ar1h(t | g)")
    parts = fit.cov_re["g"].iloc[0, 0], fit.processes["sd"].item() ** 2
    total = sum(parts) + np.diag(fit.residual_cov)[D.t].mean()
    found = fit.icc("g"), fit.icc(fit.processes.index[0]), fit.icc()
    np.testing.assert_allclose(found, np.array([*parts, sum(parts)]) / total, atol=1e-9)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (None, "ar1(t | g)", 1),
        ("ar1(visit | g)", "us(t | g)", 13),
        ("cs(t | g)", "toep(t | g)", 3),
        ("ar1(t | g)", "ar1(t | arm/g)", 2),
        ("cs(t | g)", "ar1h(t | g)", None),
        ("ar1(t | arm/g)", "us(t | g)", None),
        ("ou(day | g)", "us(t | g)", None),
        ("ar1(I(t^2) | g)", "toep(I(t^2) | g)", None),
    ],
)
def test_only_nested_residuals_are_tested(small, large, df):
    fits = [ngmm.glmm("y ~ x", D, residual=x, reml=True) for x in (small, large)]
    table = ngmm.compare(*fits)
    assert ("pvalue" in table) == bool(df)
    if df:
        ratio = 2 * (fits[1].llf - fits[0].llf)
        assert table["pvalue"].iloc[1] == pytest.approx(stats.chi2.sf(ratio, df))


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ("ou(day | g)", "matern(day | g)", 1),
        ("1", "ar1(t | g)", 2),
        ("ar1(t | g)", "matern(t | g)", None),
        ("matern(day | g, nu=1.5)", "z + ou(day | g)", None),
        ("ou(t | g)", "z + ou(day | g)", None),
    ],
)
def test_only_nested_processes_are_tested(small, large, df):
    table = ngmm.compare([ngmm.glmm(f"y ~ x + {x}", D) for x in (small, large)])
    assert table["df"].iloc[1] == df if df else "df" not in table


def test_update_keeps_changes_and_drops_a_structure():
    fit = ngmm.glmm("y ~ x + z + ou(east)", D, residual="cs(t | g)")
    for found, formula, residual in [
        (fit.update(". ~ . - z"), "y ~ x + ou(east)", "cs(t | g)"),
        (fit.update(". ~ . - ou(east)", residual="ou(day | g)"), "y ~ x + z", "ou(day | g)"),
        (fit.update(residual=None), fit.formula, None),
    ]:
        assert found.llf == pytest.approx(ngmm.glmm(formula, D, residual=residual).llf)


def test_the_future_is_forecast_from_earlier_rows_alone():
    d, options = D[D.groupby("g").t.transform("size") == 5], {"residual": "ar1(t | g)"}
    scores = ngmm.cross_validate("y ~ x", d, split="future", **options)
    assert len(scores) == 2
    for t, rmse in zip((3, 4), scores["rmse"], strict=True):
        errors = d.y - ngmm.glmm("y ~ x", d[d.t < t], **options).predict(d[d.t == t])
        assert rmse == pytest.approx((errors**2).mean() ** 0.5)
    plain = ngmm.cross_validate("y ~ x + (1 | g)", d, split="future", coordinates="visit")
    assert plain["nobs"].equals(scores["nobs"])
    with pytest.raises(ValueError, match="coordinates='day'"):
        ngmm.cross_validate("y ~ x + (1 | g)", d, split="future")


def test_blocks_hold_out_whole_places():
    twins = pd.concat([D, D.assign(y=D.y + 0.1 * D.z)], ignore_index=True)
    formula = "y ~ matern(east, north, nu=0.5)"
    blocks, rows = (
        ngmm.cross_validate(formula, twins, split=x, folds=2) for x in ("blocks", "rows")
    )
    assert blocks["nobs"].sum() == len(twins) and blocks["rmse"].min() > rows["rmse"].max()
    plain = ngmm.cross_validate(
        "y ~ 1", twins, split="blocks", folds=2, coordinates=["east", "north"]
    )
    assert plain["nobs"].equals(blocks["nobs"])


def test_scikit_learn_passes_on_residual_and_random():
    areas = ngmm.Neighbours(pd.DataFrame({"a": range(1, 24), "b": range(2, 25)}))
    options = {"residual": "ar1(t | g)", "random": {"g": areas}}
    model = clone(NGMMRegressor("x + (1 | g)", **options)).fit(D.drop(columns="y"), D.y)
    np.testing.assert_allclose(
        model.predict(D), ngmm.glmm("y ~ x + (1 | g)", D, **options).predict()
    )


def test_a_large_map_names_its_approximation_and_draws_what_it_predicts():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(0, 10, (900, 2)), columns=["east", "north"])
    d["y"] = np.sin(d.east) * np.cos(d.north) + 0.3 * rng.normal(size=len(d))
    fit = ngmm.glmm("y ~ matern(east, north, nu=1.5)", d)
    assert "Vecchia's approximation, with 20 neighbours" in " ".join(str(fit.summary()).split())
    variance = fit.processes["sd"].item() ** 2
    assert fit.icc() == pytest.approx(variance / (variance + fit.scale))
    corner = fit.predictive(d.min().to_frame().T)
    mean, sd = (x.collections[0].get_array()[0, 0] for x in fit.plot_processes().axes[:2])
    assert mean + fit.params.item() == pytest.approx(corner.mean().item())
    assert sd**2 + fit.scale == pytest.approx(corner.var().item())
