"""How often each test of `fit.check()` adds its note when the model is right."""

import itertools

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import draw_response
from benchmarks.harness import Options, progress, run, show

# The family, the mean of the predictor, the groups, their rows, and whether items cross them.
MODELS = {
    "gaussian": ("gaussian", 0, 40, 10, False),
    "gaussian-pairs": ("gaussian", 0, 200, 2, False),
    "gaussian-tiny": ("gaussian", 0, 8, 6, False),
    "poisson": ("poisson", 1, 40, 10, False),
    "poisson-rare": ("poisson", -2, 200, 4, False),
    "poisson-crossed": ("poisson", 0, 100, 4, True),
    "binary": ("binomial", -1, 100, 5, False),
}
# What else the truth and the fit have, on the first model of a family.
STRUCTURES = ("process", "residual", "relatives", "learned", "map")
MODELS |= {f"gaussian-{x}": MODELS["gaussian"] for x in STRUCTURES}
MODELS["poisson-process"] = MODELS["poisson"]
_RHO = 0.6


def _serial(groups: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return a standard AR(1) series for each group, one after another."""
    lags = np.abs(np.arange(size) - np.arange(size)[:, None])
    return rng.multivariate_normal(np.zeros(size), _RHO**lags, groups).ravel()


def notes(model: str, seed: int) -> pd.Series:
    """Whether each check fails."""
    (family, level, groups, size, is_crossed), rng = MODELS[model], np.random.default_rng(seed)
    rows = groups * size
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": np.arange(rows) // size})
    data["item"] = rng.integers(0, 20, rows)
    eta = level + 0.5 * data.x + rng.normal(0, 0.8, groups)[data.g]
    eta += is_crossed * rng.normal(0, 0.5, 20)[data["item"]]
    formula, structure = "y ~ x + (1 | g)" + " + (1 | item)" * is_crossed, model.split("-")[-1]
    other, options = np.random.default_rng([seed, 1]), {}
    places = other.random((groups, 2))
    data["t"], data[["east", "north"]] = np.arange(rows) % size, places[data.g]
    related = np.exp(-np.linalg.norm(places - places[:, None], axis=2) / 0.3)
    if structure == "process":
        formula, eta = f"{formula} + ar1(t | g)", eta + 0.7 * _serial(groups, size, other)
    elif structure in ("relatives", "map"):
        eta += other.multivariate_normal(np.zeros(groups), related)[data.g]
        if structure == "map":
            formula += " + matern(east, north)"
        else:
            options = {"random": {"g": ngmm.Known(pd.DataFrame(related + 0.64 * np.eye(groups)))}}
    elif structure == "learned":
        eta, options = eta + other.choice([-2, 2], groups)[data.g], {"random": {"g": "learned"}}
    data["y"] = draw_response(family, eta.to_numpy(), rng)
    if structure == "residual":
        data["y"], options = eta + _serial(groups, size, other), {"residual": "ar1(t | g)"}
    return ngmm.glmm(formula, data, family, **options).check(["east", "north"])["advice"] != ""


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("checks", __doc__)
    parser.subset("--models", MODELS, quick=["poisson"])
    parser.count("--repetitions", 100, quick=1, about="data sets a model")
    args = parser.read(argv)
    cases = progress(itertools.product(args.models, range(1, 1 + args.repetitions)), "checks")
    records = pd.DataFrame({"model": model, **notes(model, seed)} for model, seed in cases)
    shares = records.groupby("model", sort=False).mean().reset_index()
    show(f"The share of {args.repetitions} true models that get each note", shares, ".2f")
    return records


if __name__ == "__main__":
    run(main)
