"""Drawing, splitting and scoring grouped data."""

import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

FAMILIES = ["gaussian", "binomial", "poisson"]
LOSSES = {"gaussian": "RMSE", "binomial": "log-loss", "poisson": "deviance"}
TESTS = ["seen", "new"]


def inverse_link(family: str, eta: np.ndarray) -> np.ndarray:
    return {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}[family](eta)


def draw_response(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Responses around a linear predictor. Gaussian noise has variance 1."""
    mean = inverse_link(family, eta)
    if family == "gaussian":
        return rng.normal(mean)
    return rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)


def rmse(truth, estimate) -> float:
    return float(np.sqrt(np.mean((np.asarray(truth) - np.asarray(estimate)) ** 2)))


def loss(family: str, y, mean) -> float:
    """The family's usual loss a row, as named in LOSSES."""
    y, mean = np.asarray(y, dtype=float), np.asarray(mean, dtype=float)
    if family == "gaussian":
        return rmse(y, mean)
    if family == "poisson":
        return float(2 * np.mean(xlogy(y, y / mean) - y + mean))
    mean = mean.clip(1e-12, 1 - 1e-12)
    return float(-np.mean(xlogy(y, mean) + xlogy(1 - y, 1 - mean)))


def accuracy(y, probability) -> float:
    return float(np.mean((np.asarray(probability) > 0.5) == np.asarray(y)))


def split(groups, rng: np.random.Generator, new: float, seen: float) -> np.ndarray:
    """Label each row "train", "seen" or "new".

    A share `new` of the groups is held out whole, and a share `seen` of each other group's rows.
    That count is rounded at random, so that small groups are tested too, and one row always stays.
    """
    codes, labels = pd.factorize(np.asarray(groups))
    part = np.full(len(codes), "new", dtype=object)
    for code in rng.permutation(len(labels))[round(new * len(labels)) :]:
        rows = rng.permutation(np.flatnonzero(codes == code))
        held = min(int(seen * len(rows) + rng.random()), len(rows) - 1)
        part[rows[:held]], part[rows[held:]] = "seen", "train"
    return part
