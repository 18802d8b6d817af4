"""Networks in a zero part or a dispersion formula, scored on held-out rows of real data.

The folder holds NAME.csv.gz for each set below, with the response in `y`, the group in `g` and
inputs in all other columns; and curves.csv.gz, whose rows with `set` "soybeans" are nlme's Soybean
with the day in `t`. A split holds out a fifth of the groups, and a quarter of the others' rows.
The log score is the mean of -log p(y) under the predictive distribution, so less is better.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import TESTS, split
from benchmarks.harness import Options, progress, run, show, summarise
from examples.inputs.tables import require_file

SETS = {  # the family, and the argument whose formula is a network
    "reviews": ("negative_binomial", "zero_inflation"),
    "ticks": ("negative_binomial", "hurdle"),
    "seizures": ("negative_binomial", "dispersion"),
    "road_deaths": ("negative_binomial", "dispersion"),
    "bilirubin": ("gamma", "dispersion"),
    "rice": ("lognormal", "dispersion"),
    "pigs": ("gaussian", "dispersion"),
    "violence": ("gaussian", "dispersion"),
    "maths": ("gaussian", "dispersion"),
    "houses": ("student_t", "dispersion"),
}
CURVE = "y ~ nn(t) + (nn(t) | g)"
Records = Iterator[dict]


def read(folder: Path | None, name: str) -> pd.DataFrame:
    if folder is None:
        rng, g = np.random.default_rng(0), np.arange(120) // 8
        t = rng.uniform(size=len(g))
        y = rng.negative_binomial(2, 0.3 - t / 5) * (rng.random(len(g)) > t / 2)
        frame = pd.DataFrame({"y": y, "g": g, "t": t})
        return frame.assign(set="soybeans") if name == "curves" else frame
    origin = "See --help for what the folder holds."
    return pd.read_csv(require_file(folder / f"{name}.csv.gz", origin))


def divided(data: pd.DataFrame, seed: int) -> dict[str, pd.DataFrame]:
    role = split(data.g, np.random.default_rng(seed), new=0.2, seen=0.25)
    return {name: data[role == name] for name in ("train", *TESTS)}


def log_scores(fit: ngmm.NGMMResults, rows: dict[str, pd.DataFrame]) -> dict[str, float]:
    return {name: -fit.predictive(rows[name]).logp(rows[name].y).mean() for name in TESTS}


def terms_of(data: pd.DataFrame) -> tuple[str, str]:
    """Every input: as lines, and in a network."""
    inputs = data.columns.drop(["y", "g"])
    return " + ".join(inputs), f"nn({', '.join(inputs)})"


def hurdle(data: pd.DataFrame, seed: int, training: ngmm.Training) -> Records:
    rows, network = divided(data, seed), terms_of(data)[1]
    models = {
        "Poisson": ("poisson", {}),
        "negative binomial": ("negative_binomial", {}),
        "hurdle negative binomial": ("negative_binomial", {"hurdle": f"~ {network} + (1 | g)"}),
    }
    scores, sizes = {}, np.array([len(rows[name]) for name in TESTS])
    for name, (family, parts) in models.items():
        formula = f"y ~ {network} + (1 | g)"
        fit = ngmm.glmm(formula, rows["train"], family, **parts, training=training, progress=False)
        for terms, model in (("linear", fit.linear()), ("nn", fit)):
            found = log_scores(model, rows)
            scores[name, terms] = found | {"all": np.average(list(found.values()), weights=sizes)}
    last = list(scores.values())[-1]
    for (name, terms), found in scores.items():
        gaps = {f"{groups}, less the last": found[groups] - last[groups] for groups in found}
        for groups, value in ({"all": found["all"]} | gaps).items():
            yield {"model": name, "terms": terms, "groups": groups, "value": value}


def coverage(data: pd.DataFrame, seed: int, training: ngmm.Training) -> Records:
    rows = divided(data, seed)
    for dispersion in (None, "~ nn(t)"):
        options = {"dispersion": dispersion, "training": training, "progress": False}
        fit = ngmm.glmm(CURVE, rows["train"], **options)
        for groups in TESTS:
            test = rows[groups]
            lower, upper = fit.predictive(test).interval(0.9).to_numpy().T
            halves = np.where(test.t <= data.t.median(), "early", "late")
            for half, value in test.y.between(lower, upper).groupby(halves).mean().items():
                key = {"dispersion": dispersion or "constant", "groups": groups, "half": half}
                yield key | {"value": value}


def safety(name: str, data: pd.DataFrame, seed: int, training: ngmm.Training) -> Records:
    """The main formula stays linear, so that a difference is the part's own."""
    rows, (lines, network), (family, argument) = divided(data, seed), terms_of(data), SETS[name]
    options = {argument: f"~ {network}", "training": training, "progress": False}
    fit = ngmm.glmm(f"y ~ {lines} + (1 | g)", rows["train"], family, **options)
    neural, linear = log_scores(fit, rows), log_scores(fit.linear(), rows)
    for groups in TESTS:
        key = {"data": name, "family": family, "part": argument, "groups": groups}
        yield key | {"value": neural[groups] - linear[groups]}


def main(argv: list[str] | None = None) -> None:
    parser = Options("parts", __doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="that of the data")
    parser.subset("--tables", ["hurdle", "coverage", "safety"], quick=["coverage", "safety"])
    parser.subset("--sets", SETS, quick=["ticks"])
    parser.count("--splits", 5, quick=2)
    parser.add_argument("--seed", type=int, default=100, help="of the first split")
    args = parser.read(argv)
    if args.folder is None and not args.quick:
        parser.error("name the folder of the data, or use --quick")
    folder, seeds = args.folder, range(args.seed, args.seed + args.splits)
    training = ngmm.Training(epochs=1, ensemble=1) if args.quick else ngmm.Training()

    def gather(measure, *arguments) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=ngmm.DataWarning):
            runs = (measure(*arguments, seed, training) for seed in progress(seeds, "splits"))
            return pd.DataFrame([record for records in runs for record in records])

    if "hurdle" in args.tables:
        found = gather(hurdle, read(folder, "reviews"))
        show("Log score on reviews", summarise(found, ["model", "terms"], ["groups"]))
    if "coverage" in args.tables:
        found = gather(coverage, read(folder, "curves").query("set == 'soybeans'"))
        table = summarise(found, ["dispersion"], ["groups", "half"])
        show(f"Coverage of 90% intervals on soybeans, by {CURVE}", table)
    if "safety" in args.tables:
        found = pd.concat(gather(safety, name, read(folder, name)) for name in args.sets)
        table = summarise(found, ["data", "family", "part"], ["groups"])
        show("Log score with a network in the part, less that with lines", table)


if __name__ == "__main__":
    run(main)
