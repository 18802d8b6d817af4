"""A response of each family and part, drawn by numpy around a known linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

PART_SLOPE = 0.5  # of t, in the formula of a zero part or a dispersion
THRESHOLDS = (-0.5, 0.7, 2.0)  # of the ordinal response
TRIALS = 10  # of the beta-binomial

Draw = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Model:
    """`draw(eta, t, rng)` gives responses. `part` is the argument of `glmm` that takes `~ t`."""

    family: str
    draw: Draw
    part: str | None = None


def _beta(eta: np.ndarray, precision: float, rng: np.random.Generator) -> np.ndarray:
    return rng.beta(precision * expit(eta), precision * expit(-eta)).clip(1e-12, 1 - 1e-12)


def _negative_binomial(eta: np.ndarray, alpha: np.ndarray | float, rng: np.random.Generator):
    return rng.poisson(np.exp(eta) * rng.gamma(1 / alpha, alpha, len(eta)))


def _tweedie(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With power 1.5 and scale 1, it is a Poisson sum of exponentials."""
    root = np.exp(eta / 2)
    return rng.gamma(rng.poisson(2 * root), root / 2)


def _positive_poisson(eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One event, and those that follow the first within a unit of time."""
    mean = np.exp(eta)
    first = -np.log1p(rng.random(len(eta)) * np.expm1(-mean)) / mean
    return 1 + rng.poisson(mean * (1 - first))


def _is_kept(t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.random(len(t)) > expit(PART_SLOPE * t - 1)


MODELS = {
    "gaussian": Model("gaussian", lambda eta, t, rng: rng.normal(eta)),
    "binomial": Model("binomial", lambda eta, t, rng: rng.binomial(1, expit(eta))),
    "poisson": Model("poisson", lambda eta, t, rng: rng.poisson(np.exp(eta))),
    "nbinom1": Model("nbinom1", lambda eta, t, rng: rng.negative_binomial(np.exp(eta), 0.5)),
    "beta_binomial": Model(
        "beta_binomial", lambda eta, t, rng: rng.binomial(TRIALS, _beta(eta, 5, rng))
    ),
    "beta": Model("beta", lambda eta, t, rng: _beta(eta, 10, rng)),
    "inverse_gaussian": Model("inverse_gaussian", lambda eta, t, rng: rng.wald(np.exp(eta), 5)),
    "lognormal": Model("lognormal", lambda eta, t, rng: rng.lognormal(eta, 0.7)),
    "tweedie": Model("tweedie", lambda eta, t, rng: _tweedie(eta, rng)),
    "student_t": Model("student_t", lambda eta, t, rng: eta + 0.5 * rng.standard_t(3, len(t))),
    "ordinal": Model("ordinal", lambda eta, t, rng: np.digitize(rng.logistic(eta), THRESHOLDS)),
    "poisson+zeros": Model(
        "poisson", lambda eta, t, rng: rng.poisson(np.exp(eta)) * _is_kept(t, rng), "zero_inflation"
    ),
    "poisson+hurdle": Model(
        "poisson", lambda eta, t, rng: _positive_poisson(eta, rng) * _is_kept(t, rng), "hurdle"
    ),
    "gamma+hurdle": Model(
        "gamma", lambda eta, t, rng: rng.gamma(2, np.exp(eta) / 2) * _is_kept(t, rng), "hurdle"
    ),
    "gaussian+dispersion": Model(
        "gaussian", lambda eta, t, rng: rng.normal(eta, np.exp(PART_SLOPE * t / 2)), "dispersion"
    ),
    "nbinom2+dispersion": Model(
        "nbinom2",
        lambda eta, t, rng: _negative_binomial(eta, 0.7 * np.exp(PART_SLOPE * t), rng),
        "dispersion",
    ),
}
