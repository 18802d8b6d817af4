"""Every new family and part, with its density and its draws written apart from the package's."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import ngmm

TRIALS, CUTS = 7, np.array([0.0, 0.9, 2.1])


class CompoundPoisson:
    """Tweedie's distribution, term by term."""

    def __init__(self, mean, scale, power):
        self.rate = mean ** (2 - power) / (scale * (2 - power))
        self.shape, self.scale = (
            (2 - power) / (power - 1),
            scale * (power - 1) * mean ** (power - 1),
        )

    def logpdf(self, y, terms=120):
        j = np.arange(1, terms).reshape(-1, *[1] * max(np.ndim(self.rate), np.ndim(y)))
        positive, a = np.where(y > 0, y, 1), j * self.shape
        log_terms = j * np.log(self.rate) - special.gammaln(j + 1) - special.gammaln(a)
        log_terms = log_terms + a * np.log(positive / self.scale)
        series = special.logsumexp(log_terms, axis=0) - positive / self.scale - np.log(positive)
        return np.where(y > 0, series, 0) - self.rate

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


class Cumulative:
    def __init__(self, eta, latent):
        self.eta, self.latent = eta, latent

    def logpmf(self, y):
        cuts, y = np.r_[-np.inf, CUTS, np.inf], np.asarray(y, dtype=int)
        low, high = cuts[y] - self.eta, cuts[y + 1] - self.eta
        upper = self.latent.sf(low) - self.latent.sf(high)
        return np.log(np.where(low > 0, upper, self.latent.cdf(high) - self.latent.cdf(low)))

    def rvs(self, random_state):
        noise = self.latent.rvs(size=np.shape(self.eta), random_state=random_state)
        return np.searchsorted(CUTS, self.eta + noise)


def _shapes(eta, d):
    return special.expit(eta) / d, special.expit(-eta) / d


# By the linear predictor and the dispersion. Student's df is 3, and Tweedie's power 1.4.
REFERENCES: dict[str, Callable] = {
    "gaussian": lambda eta, d: stats.norm(eta, np.sqrt(d)),
    "student_t": lambda eta, d: stats.t(3, eta, np.sqrt(d)),
    "poisson": lambda eta, d: stats.poisson(np.exp(eta)),
    "binomial": lambda eta, d: stats.binom(TRIALS, special.expit(eta)),
    "nbinom2": lambda eta, d: stats.nbinom(1 / d, 1 / (1 + d * np.exp(eta))),
    "nbinom1": lambda eta, d: stats.nbinom(np.exp(eta) / d, 1 / (1 + d)),
    "beta": lambda eta, d: stats.beta(*_shapes(eta, d)),
    "beta_binomial": lambda eta, d: stats.betabinom(TRIALS, *_shapes(eta, d)),
    "gamma": lambda eta, d: stats.gamma(1 / d, scale=np.exp(eta) * d),
    "lognormal": lambda eta, d: stats.lognorm(np.sqrt(d), scale=np.exp(eta)),
    "tweedie": lambda eta, d: CompoundPoisson(np.exp(eta), d, 1.4),
    "ordinal": lambda eta, d: Cumulative(eta, stats.logistic),
}
SHAPES = {
    "student_t": [-np.log(3)],
    "tweedie": [special.logit(0.39 / 0.98)],
    "ordinal": np.log(np.diff(CUTS)),
}


@dataclass(frozen=True)
class Case:
    family: str
    zeros: str | None = None  # "zero_inflation" or "hurdle"
    varying: bool = False  # whether the dispersion has a formula
    dispersion: float = field(default=0.4, compare=False)

    def __str__(self):
        return "-".join(filter(None, [self.family, self.zeros, "dispersion" * self.varying]))

    @property
    def has_trials(self):
        return "binomial" in self.family

    @property
    def is_discrete(self):
        return self.has_trials or self.family in ("poisson", "nbinom1", "nbinom2", "ordinal")

    def log_density(self, y, eta, zero, dispersion):
        given = REFERENCES[self.family](eta, dispersion)
        log = given.logpmf if self.is_discrete else given.logpdf
        if self.zeros is None:
            return log(y)
        chance, rest = special.log_expit(zero), special.log_expit(-zero)
        if self.zeros == "zero_inflation":
            return np.where(y == 0, np.logaddexp(chance, rest + log(y)), rest + log(y))
        if self.is_discrete or self.family == "tweedie":
            rest = rest - np.log(-np.expm1(log(0 * y)))
        return np.where(y == 0, chance, rest + log(np.where(y == 0, 0.5, y)))

    def draw(self, eta, zero, dispersion, rng):
        given = REFERENCES[self.family](eta, dispersion)
        y = np.array(given.rvs(random_state=rng), dtype=float)
        for _ in range(200 if self.zeros == "hurdle" else 0):
            y = np.where(y == 0, given.rvs(random_state=rng), y) if (y == 0).any() else y
        y = y.clip(1e-9, 1 - 1e-9) if self.family == "beta" else y
        return y * (rng.random(len(y)) > special.expit(zero)) if self.zeros else y

    def data(self, groups=12, rows=8, seed=0):
        """g has sd 0.6; h lies within g, k crosses it, and z is constant in g."""
        rng, n = np.random.default_rng(seed), groups * rows
        g, x, w = np.arange(n) // rows, rng.normal(size=n), rng.uniform(-1, 1, n)
        eta = 0.6 + 0.4 * x + 0.6 * rng.normal(size=groups)[g]
        dispersion = self.dispersion * np.exp(0.6 * w * self.varying)
        frame = pd.DataFrame({"x": x, "w": w, "g": g, "h": np.arange(n) // (rows // 2)})
        frame = frame.assign(k=rng.integers(0, 6, n), z=np.cos(g), n=TRIALS)
        return frame.assign(y=self.draw(eta, -1 + 0.7 * w, dispersion, rng))

    def formula(self, terms):
        return f"{'cbind(y, n - y)' if self.has_trials else 'y'} ~ {terms}"

    def parts(self, zero="w", dispersion="w"):
        found = {self.zeros: f"~ {zero}"} if self.zeros else {}
        return found | ({"dispersion": f"~ {dispersion}"} if self.varying else {})

    def fit(self, terms="x + (1 | g)", data=None, zero="w", dispersion="w", **options):
        data, parts = self.data() if data is None else data, self.parts(zero, dispersion)
        return ngmm.glmm(self.formula(terms), data, self.family, **parts, **options)


@cache
def fitted(case):
    return case.fit()


FAMILIES = [
    Case(name)
    for name in ("nbinom1", "beta", "beta_binomial", "tweedie", "student_t", "lognormal", "ordinal")
]
PARTS = [
    Case("poisson", "zero_inflation"),
    Case("nbinom2", "hurdle"),
    Case("gamma", "hurdle", varying=True),
    Case("gaussian", varying=True),
]
COMBINATIONS = [
    Case("poisson", "hurdle"),
    Case("binomial", "zero_inflation"),
    Case("binomial", "hurdle"),
    Case("nbinom2", "zero_inflation", varying=True),
    Case("nbinom1", "hurdle", varying=True),
    Case("beta_binomial", "zero_inflation", varying=True),
    Case("beta", "hurdle", varying=True),
    Case("lognormal", "hurdle"),
    Case("tweedie", "zero_inflation", varying=True),
    Case("tweedie", "hurdle"),
    Case("student_t", varying=True),
]
CASES = FAMILIES + PARTS
ALL = CASES + COMBINATIONS
