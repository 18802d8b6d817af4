"""Crossed and small designs that are hard: their time, memory and accuracy.

sparse: four Gaussian factors, mostly nested, with levels of very unequal size.
random: two large logistic factors that meet at random. It runs first, for the peak memory.
accuracy: the likelihood of 120 persons with three binary rows and 10 items, against sampling.
persons: the bias in the standard deviation of persons with three binary rows, and its price.
few: four correlated binary effects in ten groups of eight rows.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import ngmm
from benchmarks.grouped import draw_response
from benchmarks.growth import peak_gib
from benchmarks.harness import Options, has_module, progress, run, show, timed
from benchmarks.peers import mixed, r


def mostly_nested(scale: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The first factor lies within the second, and the third within the fourth, in 95% of rows."""
    rows, *levels = (max(3, int(x * scale)) for x in (23_000, 18_500, 9_300, 2_000, 500))

    def uneven(count: int, size: int) -> np.ndarray:
        weights = rng.lognormal(0, 1.7, size)
        extra = rng.choice(size, count - size, p=weights / weights.sum())
        return rng.permutation(np.r_[np.arange(size), extra])

    codes = {}
    for names, (inner, outer) in {"ab": levels[:2], "cd": levels[2:]}.items():
        fine = uneven(rows, inner)
        coarse = uneven(inner, outer)[fine]
        coarse = np.where(rng.random(rows) < 0.05, rng.permutation(coarse), coarse)
        codes |= dict(zip(names, (fine, coarse), strict=True))
    return codes


def simulate(codes: dict, sds: list[float], family: str, rng: np.random.Generator):
    """A frame with one covariate, and its formula."""
    data = pd.DataFrame(codes).assign(x=lambda d: rng.normal(size=len(d)))
    effects = (rng.normal(0, sd, x.max() + 1)[x] for sd, x in zip(sds, codes.values(), strict=True))
    data["y"] = draw_response(family, 0.5 * data.x.to_numpy() + sum(effects), rng)
    return data, "y ~ x + " + " + ".join(f"(1 | {name})" for name in codes)


def against_peers(data: pd.DataFrame, formula: str, family: str, peers: list[str]) -> pd.DataFrame:
    fit, seconds = timed(ngmm.glmm, formula, data, family, progress=False)
    own = {"llf": fit.llf, "seconds": seconds, "llf_error": fit.llf_error, "peak GiB": peak_gib()}
    records = [{"package": "ngmm", **own}]
    if "gpboost" in peers:
        model, seconds = timed(mixed.gpboost_model, data, list(fit.n_groups), family)
        llf = -model.get_current_neg_log_likelihood()
        records.append({"package": "gpboost", "llf": llf, "seconds": seconds})
    if "lme4" in peers and family == "gaussian":
        records.append({"package": "lme4", **r.call("lmer", data, formula)})
    return pd.DataFrame(records).assign(**{"ngmm / package": lambda d: d.seconds[0] / d.seconds})


def sparse(scale: float, peers: list[str], repeats: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = simulate(mostly_nested(scale, rng), [0.5, 0.7, 0.4, 0.6], "gaussian", rng)
    return against_peers(*data, "gaussian", peers)


def random(scale: float, peers: list[str], repeats: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), int(500_000 * scale)
    codes = {"a": rng.integers(rows // 20, size=rows), "b": rng.integers(rows * 0.03, size=rows)}
    return against_peers(*simulate(codes, [1.0, 0.7], "binomial", rng), "binomial", peers)


def sampled_loglik(fit: ngmm.NGMMResults, data: pd.DataFrame, fixed: np.ndarray) -> float:
    """The items by importance sampling, and for each draw the persons on an even grid.

    A person's three binary rows are adjacent. The fit's posterior serves only as the proposal.
    """
    person_sd, item_sd = (fit.cov_re[x].iloc[0, 0] ** 0.5 for x in ("person", "item"))
    draws = fit.posterior("item").sample(4000, seed=0).reshape(4000, -1)
    proposal = stats.multivariate_normal(draws.mean(axis=0), 1.1 * np.cov(draws.T))
    items = stats.qmc.MultivariateNormalQMC(proposal.mean, proposal.cov, seed=0).random(1024)
    grid, spacing = np.linspace(-6, 6, 31, retstep=True)
    eta = fixed[:, None] + items[:, data.item, None] + person_sd * grid
    rows = special.log_expit((2 * data.y.to_numpy() - 1)[:, None] * eta)
    joint = rows.reshape(len(items), -1, 3, len(grid)).sum(axis=2) + stats.norm.logpdf(grid)
    logs = special.logsumexp(joint, axis=2, b=spacing).sum(axis=1)
    logs += stats.norm(0, item_sd).logpdf(items).sum(axis=1) - proposal.logpdf(items)
    return special.logsumexp(logs, b=1 / len(items))


def persons_by_items(count: int, items: int, seed: int) -> tuple[pd.DataFrame, str]:
    rng, rows = np.random.default_rng(seed), np.arange(3 * count)
    codes = {"person": rows // 3, "item": rng.integers(items, size=len(rows))}
    return simulate(codes, [1.8, 0.7], "binomial", rng)


def accuracy(scale: float, peers: list[str], repeats: int) -> pd.DataFrame:
    records = []
    for seed, method in itertools.product(range(repeats), ("laplace", "auto")):
        data, formula = persons_by_items(120, 10, seed)
        fit = ngmm.glmm(formula, data, "binomial", method=method, progress=False)
        fixed = fit.params["Intercept"] + fit.params["x"] * data.x.to_numpy()
        gap = abs(fit.llf - sampled_loglik(fit, data, fixed))
        records.append({"method": fit.method, "gap": gap, "gap / llf_error": gap / fit.llf_error})
    table = pd.DataFrame(records).groupby("method", sort=False).agg(["mean", "max"])
    return table.set_axis([f"{name}, {kind}" for name, kind in table], axis=1).reset_index()


def persons(scale: float, peers: list[str], repeats: int) -> pd.DataFrame:
    records, count = [], max(100, int(6000 * scale))
    for seed in range(repeats):
        data, formula = persons_by_items(count, count // 20, seed)
        for method in ("laplace", "auto"):
            fit, seconds = timed(
                ngmm.glmm, formula, data, "binomial", method=method, progress=False
            )
            ratio = fit.cov_re["person"].iloc[0, 0] ** 0.5 / 1.8
            records.append({"method": fit.method, "sd / truth": ratio, "seconds": seconds})
    groups = pd.DataFrame(records).groupby("method", sort=False)
    table = groups.mean().assign(**{"its standard error": groups["sd / truth"].sem()})
    return table.assign(**{"time / Laplace's": table.seconds / table.seconds.iloc[0]}).reset_index()


def few(scale: float, peers: list[str], repeats: int) -> pd.DataFrame:
    records, g = [], np.arange(80) // 8
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        y = draw_response("binomial", rng.normal(0, 3, 10)[g], rng)
        data = pd.DataFrame({"g": g, "f": rng.choice(list("abcd"), 80), "y": y})
        with warnings.catch_warnings(action="ignore"):
            fit, seconds = timed(ngmm.glmm, "y ~ f + (f | g)", data, "binomial", progress=False)
        own = {"llf_error": fit.llf_error, "converged": fit.converged}
        records.append({"seed": seed, "seconds": seconds, **own})
    return pd.DataFrame(records)


DESIGNS = {"random": random, "sparse": sparse, "accuracy": accuracy, "persons": persons, "few": few}


def main(argv: list[str] | None = None) -> dict[str, pd.DataFrame]:
    parser = Options("crossed", __doc__)
    parser.subset("--designs", DESIGNS, quick=list(DESIGNS))
    parser.subset("--peers", ["gpboost", "lme4"], quick=[])
    parser.count("--repeats", 10, quick=1, about="data sets for accuracy, persons and few")
    args = parser.read(argv)
    peers = [x for x in args.peers if (r.has_package if x == "lme4" else has_module)(x)]
    sparse(0.01, peers, 1)  # the first calls pay for imports
    tables = {}
    for name in progress(args.designs, "designs"):
        tables[name] = DESIGNS[name](0.01 if args.quick else 1.0, peers, args.repeats)
        show(name, tables[name])
    return tables


if __name__ == "__main__":
    run(main)
