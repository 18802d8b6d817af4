"""Whether the intervals and tests for a paper hold their level, by simulation.

confounders:  y ~ t + nn(.) + (1 | g), on 2,400 rows with 30 inputs, some of which move both t and y
              through curves and products. The interval for t, in a Gaussian and a logistic model.
cluster:      30 groups have their own slopes, which the model leaves out. The slope's interval
              under cov_type="cluster", in a Gaussian and a logistic model.
varying:      y ~ t * nn(x) + (1 | g). The band for the effect of t, averaged over x.
linearity:    how often anova() rejects a linear truth at 5%.
new groups:   90% predictive intervals for new groups, from 5 training groups.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import draw_response
from benchmarks.harness import Options, mean_and_error, progress, run, show

EFFECT = 0.5


def grouped(rng: np.random.Generator, groups: int, size: int, inputs: int = 1) -> pd.DataFrame:
    names = [f"x{k + 1}" for k in range(inputs)]
    frame = pd.DataFrame(rng.normal(size=(groups * size, inputs)), columns=names)
    return frame.assign(g=np.arange(groups * size) // size)


def respond(data: pd.DataFrame, f, family: str, rng: np.random.Generator, sd: float = 0.5):
    eta = np.asarray(f) + rng.normal(0, sd, data["g"].max() + 1)[data["g"]]
    return data.assign(y=draw_response(family, eta, rng))


def covers(fit: ngmm.NGMMResults, name: str) -> dict[str, float]:
    low, high = fit.conf_int().loc[name]
    return {"covers (0.95)": low < EFFECT < high, f"estimate ({EFFECT})": fit.params[name]}


def confounded_fit(family: str, rng: np.random.Generator) -> ngmm.NGMMResults:
    d = grouped(rng, 120, 20, 30)
    shared = np.sin(1.5 * d.x1) + 0.4 * (d.x2**2 - 1) + 0.5 * d.x3 * d.x4 + 0.3 * d.x5
    ridge = np.tanh(d[["x6", "x7", "x8", "x9"]].sum(axis=1))
    d["t"] = 0.7 * shared + 0.5 * ridge + rng.normal(size=len(d))
    d = respond(d, EFFECT * d.t + 0.8 * shared + 0.5 * ridge + 0.3 * d.x10, family, rng)
    return ngmm.glmm("y ~ t + nn(.) + (1 | g)", d, family)


def confounders(family: str, rng: np.random.Generator) -> dict[str, float]:
    return covers(confounded_fit(family, rng), "t")


def cluster(family: str, rng: np.random.Generator) -> dict[str, float]:
    d = grouped(rng, 30, 20)
    slopes = rng.normal(0, 0.5 if family == "gaussian" else 0.7, 30)[d.g]
    if family == "gaussian":
        d = respond(d, (EFFECT + slopes) * d.x1, family, rng)
        return covers(ngmm.glmm("y ~ x1 + (1 | g)", d, cov_type="cluster"), "x1")
    # Leaving out a slope flattens a logistic curve, so only a mean slope of zero keeps its meaning.
    fit = ngmm.glmm(
        "y ~ x1 + (1 | g)", respond(d, slopes * d.x1, family, rng), family, cov_type="cluster"
    )
    return {"covers (0.95)": fit.pvalues["x1"] > 0.05}


def varying(rng: np.random.Generator) -> dict[str, float]:
    d = grouped(rng, 40, 20).assign(t=lambda d: rng.integers(0, 2, len(d)))
    d = respond(d, 0.3 * d.x1**2 + d.t * (EFFECT + np.sin(1.5 * d.x1)), "gaussian", rng)
    x = np.quantile(d.x1, np.linspace(0.02, 0.98, 25))
    band = ngmm.glmm("y ~ t * nn(x1) + (1 | g)", d).contrasts("t", by="x1", at={"x1": x})
    truth = EFFECT + np.sin(1.5 * x)
    return {"covers (0.95)": np.mean((band["lower"] < truth) & (truth < band["upper"]))}


def linearity(rng: np.random.Generator) -> dict[str, float]:
    d, family = grouped(rng, 30, 20, 2), rng.choice(["gaussian", "binomial", "poisson"])
    fit = ngmm.glmm(
        "y ~ nn(x1, x2) + (1 | g)", respond(d, 0.5 * d.x1 - 0.3 * d.x2, family, rng), str(family)
    )
    return {"rejects (0.05)": fit.anova()["pvalue_linear"].iloc[-1] < 0.05}


def new_groups(rng: np.random.Generator) -> dict[str, float]:
    old, new = (
        respond(d, d.x1, "gaussian", rng, 1.5) for d in (grouped(rng, 5, 10), grouped(rng, 50, 1))
    )
    fit, found = ngmm.glmm("y ~ x1 + (1 | g)", old), {}
    for parameters in ("uncertain", "known"):
        ends = fit.predictive(new, "marginal", parameters=parameters).interval(0.9)
        found[f"covers if {parameters} (0.90)"] = new.y.between(ends["lower"], ends["upper"]).mean()
    return found


STUDIES = {
    "confounders-gaussian": partial(confounders, "gaussian"),
    "confounders-logistic": partial(confounders, "binomial"),
    "cluster-gaussian": partial(cluster, "gaussian"),
    "cluster-logistic": partial(cluster, "binomial"),
    "varying": varying,
    "linearity": linearity,
    "new-groups": new_groups,
}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("coverage", __doc__)
    parser.subset("--studies", STUDIES, quick=["cluster-gaussian", "new-groups"])
    parser.count("--repetitions", 200, quick=2, about="data sets a study")
    parser.count("--seed", 1, quick=1, about="the first repetition's seed")
    args = parser.read(argv)
    seeds, records = range(args.seed, args.seed + args.repetitions), []
    for study, seed in progress(itertools.product(args.studies, seeds), "coverage"):
        found = STUDIES[study](np.random.default_rng(seed))
        records += [(study, name, float(value)) for name, value in found.items()]
    table = pd.DataFrame(records, columns=["study", "measure (its aim)", "value"])
    means = table.groupby(["study", "measure (its aim)"], sort=False)["value"].agg(mean_and_error)
    show(f"{args.repetitions} data sets a study, with standard errors", means.reset_index())
    return table


if __name__ == "__main__":
    run(main)
