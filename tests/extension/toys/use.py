"""Uses the toys as a user would, and holds each to a direct calculation."""

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import ngmm

rng = np.random.default_rng(0)
seat = np.repeat(np.arange(30), 4)
data = pd.DataFrame({"seat": seat, "x": rng.normal(size=120)})
data["y"] = data.x + np.sin(seat * np.pi / 7.5) + rng.logistic(size=120) / 2
data["count"] = rng.poisson(np.exp(np.sin(seat * np.pi / 7.5) + 0.5))
FORMULA = "y ~ x + (1 | seat)"


def survives_saving(fit):
    fit.save("fit.ngmm")
    loaded = ngmm.load("fit.ngmm")
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_allclose(loaded.predict(data), fit.predict(data))


fit = ngmm.glmm(FORMULA, data, family="logistic", method="forty")
errors = (data.y - fit.params["Intercept"] - fit.params["x"] * data.x).to_numpy().reshape(30, 4)
sd, scale = fit.cov_re["seat"].iloc[0, 0] ** 0.5, fit.scale**0.5


def joint(effect):
    return stats.logistic.pdf(errors, effect, scale).prod(axis=1) * stats.norm.pdf(effect, 0, sd)


assert abs(fit.llf - np.log(integrate.quad_vec(joint, -8, 8)[0]).sum()) < 1e-5
assert "by forty nodes" in str(fit.summary())
assert abs(fit.llf - ngmm.glmm(FORMULA, data, family=ngmm.Logistic()).llf) < 1e-3
survives_saving(fit)

ring = {"seat": ngmm.Ring(range(30))}
fit = ngmm.glmm(FORMULA, data, random=ring)
laplacian = 2 * np.eye(30) - np.roll(np.eye(30), 1, axis=0) - np.roll(np.eye(30), -1, axis=0)


def deviance(values):
    variance, pull, noise = np.exp(values[2:])
    shared = variance * np.linalg.inv(np.eye(30) + pull * laplacian)[seat][:, seat]
    mean = values[0] + values[1] * data.x
    return -stats.multivariate_normal.logpdf(data.y, mean, shared + noise * np.eye(120))


assert abs(fit.llf + optimize.minimize(deviance, np.zeros(5)).fun) < 1e-4
assert "pull" in str(fit.variance_components())
survives_saving(fit)
survives_saving(ngmm.glmm("count ~ x + (1 | seat)", data, family="poisson", random=ring))
