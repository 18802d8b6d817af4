"""Simulated fits, and predictive integrals worked out without the package."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ngmm

FAMILIES = {
    "gaussian": ngmm.Gaussian(),
    "gaussian-log": ngmm.Gaussian("log"),
    "logit": ngmm.Binomial(),
    "probit": ngmm.Binomial("probit"),
    "cloglog": ngmm.Binomial("cloglog"),
    "poisson": ngmm.Poisson(),
    "negative_binomial": ngmm.NegativeBinomial(),
    "gamma": ngmm.Gamma(),
    "inverse_gaussian": ngmm.InverseGaussian(),
}
BINOMIAL = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}


def conditional(kind, eta, trials, dispersion):
    if kind in BINOMIAL:
        return stats.binom(trials, BINOMIAL[kind](eta))
    mean = eta if kind == "gaussian" else np.exp(eta)
    if kind.startswith("gaussian"):
        return stats.norm(mean, np.sqrt(dispersion))
    if kind == "poisson":
        return stats.poisson(mean)
    if kind == "negative_binomial":
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    if kind == "gamma":
        return stats.gamma(1 / dispersion, scale=mean * dispersion)
    return stats.invgauss(mean * dispersion, scale=1 / dispersion)


def log_density(given, y):
    with np.errstate(all="ignore"):
        return given.logpmf(y) if hasattr(given.dist, "pmf") else given.logpdf(y)


def simulate(kind, bars, groups=40, rows=6, sd=0.8, seed=0):
    """`z` is constant within groups, `h` is nested in `g`, and `c` is crossed with it."""
    random = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), rows)
    data = pd.DataFrame({"g": g, "h": np.arange(len(g)) % 3, "c": random.integers(7, size=len(g))})
    data = data.assign(x=random.normal(size=len(g)), z=random.normal(size=groups)[g], t=0.0)
    data = data.assign(w=random.normal(size=len(g)), n=random.integers(1, 9, size=len(g)))
    effects = random.normal(size=(4, groups))[:, g] * sd
    eta = 0.3 + 0.5 * data.x + effects[0]
    for effect, name in zip(effects[1:], "xzw", strict=True):
        eta += 0.7 * effect * data[name] * (name in bars)
    eta += 0.7 * random.normal(size=(groups, 3))[g, data.h] * ("h" in bars)
    eta += 0.7 * random.normal(size=7)[data.c] * ("c" in bars)
    return data.assign(y=conditional(kind, eta, data.n, 0.3).rvs(random_state=random))


@cache
def case(kind, bars="(1 | g)", method="auto", **design):
    data = simulate(kind, bars, **design)
    response = "cbind(y, n - y)" if kind in BINOMIAL else "y"
    formula = f"{response} ~ x + offset(t) + {bars}"
    fit = ngmm.glmm(formula, data, family=FAMILIES[kind], method=method)
    dispersion = fit.family.alpha if kind == "negative_binomial" else fit.scale

    def given(row, u):
        eta = fit.params["Intercept"] + fit.params["x"] * row.x + row.t + u
        return conditional(kind, eta, row.n, dispersion)

    def loglik(rows, u):
        """`u` gives a row's random part on the grid."""
        return sum(log_density(given(row, u(row)), row.y) for row in rows.itertuples())

    def log_law(row, u):
        """The unnormalised log density of a row's random part, on the even grid `u`."""
        own, cov = data[data.g == row.g], fit.cov_re["g"]
        if "h" in bars:
            return nested_law(own, row, u)
        if len(cov) == 1:
            return loglik(own, lambda _: u) - u**2 / (2 * cov.iloc[0, 0])
        name, slope = cov.columns[1], np.linspace(-11, 11, 331) * np.sqrt(cov.iloc[1, 1])
        level = u[:, None] - getattr(row, name) * slope
        points = np.stack(np.broadcast_arrays(level, slope), axis=-1)
        joint = stats.multivariate_normal(cov=cov.to_numpy()).logpdf(points)
        joint += loglik(own, lambda r: level + getattr(r, name) * slope)
        return special.logsumexp(joint, axis=1)

    def nested_law(own, row, u):
        outer_sd, inner_sd = (np.sqrt(fit.cov_re[key].iloc[0, 0]) for key in ("g", "g:h"))
        outer, totals = np.linspace(-9, 9, 181) * outer_sd, np.linspace(-14, 14, 561)
        log_outer = stats.norm.logpdf(outer, scale=outer_sd)
        for _, sibling in own[own.h != row.h].groupby("h"):
            prior = stats.norm.logpdf(totals, outer[:, None], inner_sd)
            log_outer += special.logsumexp(prior + loglik(sibling, lambda _: totals), axis=1)
        prior = special.logsumexp(
            log_outer + stats.norm.logpdf(u[:, None], outer, inner_sd), axis=1
        )
        return prior + loglik(own[own.h == row.h], lambda _: u)

    def reference(row, points=1201, reach=12):
        """The row's response at each point of a fine grid, and the points' log probabilities."""
        u = np.linspace(-reach, reach, points)
        return given(row, u), special.log_softmax(log_law(row, u)), u

    return SimpleNamespace(fit=fit, data=data, reference=reference, given=given)


def new_rows(**columns):
    defaults = {"g": 0, "h": 0, "c": 0, "x": 0.4, "z": 0.2, "w": -0.5, "t": 0.0, "n": 5}
    return pd.DataFrame({**defaults, **columns})


@pytest.fixture(scope="session")
def lab():
    return SimpleNamespace(case=case, new_rows=new_rows, simulate=simulate, logp=log_density)
