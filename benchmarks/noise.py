"""Whether the default network stays linear when the truth is, but the noise is not the family's.

Each data set has 60 groups of 20 rows, three inputs and a random intercept of SD 0.5. The table has
the network's RMSE in f over the GLMM's, how often AIC prefers the network by more than 2, and how
often the 95% interval of a fourth, linear input covers.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import ngmm
from benchmarks.harness import Options, progress, run, show

GROUPS, SIZE = 60, 20
EFFECT = 0.2  # of t
NOISES = {
    "overdispersed": "poisson",
    "zero-inflated": "poisson",
    "beta-binomial": "binomial",
    "heavy-tailed": "gaussian",
    "uneven": "gaussian",
    "serial": "gaussian",
    "duplicates": "gaussian",
    "scattered duplicates": "gaussian",
}


def drifting(rng: np.random.Generator, groups: int, rho: float) -> np.ndarray:
    """A stationary AR(1) series of unit variance in each group."""
    shocks = rng.normal(size=(groups, SIZE))
    shocks[:, 1:] *= (1 - rho**2) ** 0.5
    return lfilter([1], [1, -rho], shocks).ravel()


def simulate(noise: str, seed: int, groups: int = GROUPS) -> pd.DataFrame:
    """`f` is the link of the mean at a zero random effect. `n` is a binomial's trials."""
    rng, rows = np.random.default_rng([seed, list(NOISES).index(noise)]), groups * SIZE
    g, x, shared = np.arange(rows) // SIZE, rng.normal(size=(rows, 4)), rng.standard_t(3, rows)
    if noise == "serial":
        x = np.column_stack([drifting(rng, groups, 0.9) for _ in range(4)])
    if "duplicates" in noise:
        original = rng.permutation(rows) // 4 if "scattered" in noise else np.arange(rows) // 4
        x, shared = x[original] + 0.02 * rng.normal(size=x.shape), shared[original]
    f = 0.3 * x[:, 0] - 0.2 * x[:, 1] + EFFECT * x[:, 3] + 2 * (NOISES[noise] == "poisson")
    eta, trials = f + 0.5 * rng.normal(size=groups)[g], 1
    if noise == "overdispersed":
        y = rng.poisson(np.exp(eta) * rng.gamma(1.5, 1 / 1.5, rows))
    elif noise == "zero-inflated":
        y = rng.poisson(np.exp(eta) / 0.7) * (rng.random(rows) < 0.7)
    elif noise == "beta-binomial":
        trials = 20
        y = rng.binomial(trials, rng.beta(3 * expit(eta), 3 * expit(-eta))) / trials
    elif noise == "heavy-tailed":
        y = eta + rng.standard_t(2.5, rows)
    elif noise == "uneven":
        y = eta + np.exp(0.7 * x[:, 0]) * rng.normal(size=rows)
    elif noise == "serial":
        y = eta + drifting(rng, groups, 0.85)
    else:
        y = eta + shared + 0.1 * rng.normal(size=rows)
    return pd.DataFrame(x, columns=list("abct")).assign(g=g, f=f, y=y, n=trials)


def measure(noise: str, seed: int, groups: int = GROUPS, **options) -> dict:
    data = simulate(noise, seed, groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ngmm.DataWarning)  # of the overdispersion
        formula = "y ~ t + nn(a, b, c) + (1 | g)"
        fit = ngmm.glmm(formula, data, NOISES[noise], var_weights="n", **options)
        glmm = fit.linear()
    # The errors are centred: the mean of the groups' effects would hide their difference.
    errors = [(m.predict(data, "linear", "zero") - data["f"]).var() for m in (fit, glmm)]
    low, high = fit.conf_int().loc["t"]
    return {
        "noise": noise,
        "network": errors[0],
        "GLMM": errors[1],
        "AIC misleads": glmm.aic - fit.aic > 2,
        "interval covers": low < EFFECT < high,
        "edf": fit.edf,
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("noise", __doc__)
    parser.subset("--noises", NOISES, quick=["overdispersed"])
    parser.count("--repetitions", 20, quick=1, about="data sets a kind of noise")
    parser.count("--groups", GROUPS, quick=10)
    parser.count("--seed", 1, quick=1, about="the first repetition's seed")
    args = parser.read(argv)
    seeds = range(args.seed, args.seed + args.repetitions)
    cases = progress(itertools.product(args.noises, seeds), "noise")
    records = pd.DataFrame(measure(*case, args.groups) for case in cases)
    table = records.groupby("noise", sort=False).mean()
    table.insert(0, "RMSE over the GLMM's", (table.pop("network") / table.pop("GLMM")) ** 0.5)
    show(f"Means over {args.repetitions} data sets", table.reset_index(), ".2f")
    return records


if __name__ == "__main__":
    run(main)
