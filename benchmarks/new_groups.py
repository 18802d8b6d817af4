"""New groups, when their effects are not normal or depend on their inputs.

Each fit has 200 groups of 8 rows. It is scored on one row of each of 1,000 new groups.
"""

import itertools
import time

import numpy as np
import pandas as pd

import ngmm
from benchmarks.harness import Options, progress, run, show, summarise

# Each has mean 0 and variance 1.
EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "heavy-tailed": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "two modes": lambda rng, n: 0.9 * rng.choice([-1, 1], n) + rng.normal(0, np.sqrt(0.19), n),
}
_GROUPS, _ROWS, _NEW = 200, 8, 1000
_SLOPE, _NOISE, _LEVEL = 0.5, 0.5, 0.9


def simulate(
    effects: str, family: str, groups: int, rows: int, rng: np.random.Generator, tie: float = 0.0
) -> pd.DataFrame:
    """Return groups whose effect has `tie` times their level of x added to it."""
    g, level = np.repeat(np.arange(groups), rows), rng.normal(size=groups)
    x = level[g] + rng.normal(size=len(g))
    eta = 3 + _SLOPE * x + (EFFECTS[effects](rng, groups) + tie * level)[g]
    y = rng.normal(eta, _NOISE) if family == "gaussian" else rng.poisson(np.exp(eta.clip(max=25)))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def score(effects: str, family: str, terms: str, seed: int) -> list[dict]:
    """Return the coverage of both fits, the learnt one's gain in log score, and its time."""
    rng, found = np.random.default_rng(seed), {}
    data, new = (simulate(effects, family, *size, rng) for size in ((_GROUPS, _ROWS), (_NEW, 1)))
    new["g"] += _GROUPS
    for choice in ("normal", "learned"):
        start = time.process_time()
        fit = ngmm.glmm(f"y ~ {terms} + (1 | g)", data, family, random={"g": choice})
        seconds, predictive = time.process_time() - start, fit.predictive(new)
        # A count's interval covers more than its level, so its ends are shared out at random.
        below = predictive.cdf(new.y - (family == "poisson"))
        place = below + rng.random(_NEW) * (predictive.cdf(new.y) - below)
        covered = (abs(place - 0.5) < _LEVEL / 2).mean()
        found[choice] = covered, predictive.logp(new.y).mean(), seconds
    normal, learned = found.values()
    values = {
        "coverage, normal": normal[0],
        "coverage, learned": learned[0],
        "gain in log score": learned[1] - normal[1],
        "time over the normal's": learned[2] / normal[2],
    }
    case = {"terms": terms, "family": family, "effects": effects}
    return [case | {"measure": name, "value": value} for name, value in values.items()]


def slopes(family: str, seed: int) -> list[dict]:
    """Return the slope within groups by three models, where the effects are tied to x."""
    data, records = simulate("normal", family, _GROUPS, _ROWS, np.random.default_rng(seed), 1.0), []
    models = {"x": ("x", "normal"), "x, learned": ("x", "learned")}
    for name, (terms, choice) in (models | {"Mundlak": ("x + mean(x | g)", "normal")}).items():
        fit = ngmm.glmm(f"y ~ {terms} + (1 | g)", data, family, random={"g": choice})
        low, high = fit.conf_int().loc["x"]
        values = {"slope": fit.params["x"], "95% interval covers": float(low < _SLOPE < high)}
        case = {"family": family, "model": name}
        records += [case | {"measure": k, "value": x} for k, x in values.items()]
    return records


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("new_groups", __doc__)
    parser.subset("--effects", EFFECTS, quick=["skewed"])
    parser.subset("--families", ["gaussian", "poisson"], quick=["gaussian"])
    parser.count("--repetitions", 12, quick=1, about="data sets of each kind")
    parser.count("--networks", 1, quick=0, about="data sets of each kind fitted by nn(x)")
    parser.count("--slopes", 100, quick=1, about="data sets with effects tied to x")
    args = parser.read(argv)
    cases = [
        *itertools.product(args.effects, args.families, ["x"], range(args.repetitions)),
        *itertools.product(args.effects, args.families, ["nn(x)"], range(args.networks)),
    ]
    score(*cases[0])  # so that no import is timed
    records = pd.DataFrame(x for case in progress(cases, "shapes") for x in score(*case))
    table = summarise(records, ["terms", "family", "effects"], ["measure"])
    show("New groups: 90% intervals, and the log score a group", table)
    pairs = progress(itertools.product(args.families, range(args.slopes)), "slopes")
    tied = [x for pair in pairs for x in slopes(*pair)]
    table = summarise(pd.DataFrame(tied), ["family", "model"], ["measure"])
    show(f"Effects tied to x, whose slope is {_SLOPE}", table)
    return records


if __name__ == "__main__":
    run(main)
