"""Processes too large to be exact, against the dense covariance and beside networks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import ngmm


def matern(one, other, sd, length):
    r = np.sqrt(3) * cdist(one, other) / length
    return sd**2 * (1 + r) * np.exp(-r)


def draw(axes, rows=1000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((rows, len(axes))), columns=axes).assign(x=rng.normal(size=rows))
    root = np.linalg.cholesky(matern(data[axes], data[axes], 1, 0.1) + 0.25 * np.eye(rows))
    return data.assign(noise=root @ rng.normal(size=rows))


@pytest.mark.parametrize("axes", [["t"], ["east", "north"]], ids=["series", "map"])
def test_the_approximation_is_near_the_dense_likelihood_and_kriging(axes):
    data, new = (lambda d: (d[:900], d[900:]))(draw(axes).eval("y = x + noise"))
    fit = ngmm.glmm(f"y ~ x + matern({', '.join(axes)}, nu=1.5)", data)
    assert "Vecchia" in str(fit.summary())
    found = fit.processes.iloc[0][["sd", "range"]]
    covariance = matern(data[axes], data[axes], *found) + fit.scale * np.eye(900)
    residuals = data.y - fit.predict(data, effects="zero")
    exact = stats.multivariate_normal.logpdf(residuals, cov=covariance)
    assert abs(fit.llf - exact) < max(3 * fit.llf_error, 0.5)
    kriged = matern(new[axes], data[axes], *found) @ np.linalg.solve(covariance, residuals)
    np.testing.assert_allclose(
        fit.predict(new) - fit.predict(new, effects="zero"), kriged, atol=0.05
    )


@pytest.mark.parametrize(
    "training", [ngmm.Training(ensemble=2), ngmm.Training(trainer="adam", epochs=15, ensemble=2)]
)
@pytest.mark.filterwarnings("ignore::ngmm.ConvergenceWarning")
def test_a_network_finds_its_curve_beside_a_large_map(training):
    data = draw(["east", "north"], 850).eval("y = 2 * sin(2 * x) + noise")
    fit = ngmm.glmm("y ~ nn(x) + matern(east, north, nu=1.5)", data, training=training)
    ends = fit.effect("x", at=[-np.pi / 4, np.pi / 4])["estimate"]
    assert ends[1] - ends[0] == pytest.approx(4, abs=0.6)
    assert "failed to run" not in str(fit.summary())


def test_correlated_residuals_alone_can_stand_beside_a_network():
    milk = ngmm.datasets.load("milk")[:300]
    options = {"residual": "ar1(Time | Cow)", "training": ngmm.Training(ensemble=2)}
    fit = ngmm.glmm("protein ~ nn(Time)", milk, **options)
    assert fit.llf > fit.linear().llf - 0.01
