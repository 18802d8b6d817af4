"""The default network on real data, beside its own GLMM, GPBoost and mgcv.

The folder holds tasks.json, a list of {"name": ..., "family": ...}, and NAME.csv.gz for each, with
the response in `y`, the group in `g`, and inputs in all other columns. Each is fitted as
`y ~ nn(every input) + (1 | g)`. A split holds out a fifth of the groups, and a quarter of the
others' rows. A ratio of deviances is a geometric mean, over splits and over seen and new groups.

If it also holds curves.csv.gz, each `set` there is fitted as `y ~ nn(t) + (nn(t) | g)`. Its columns
mgcv0, mgcv1, ... hold mgcv's predictions of each split's test rows, and are empty on the others.
"""

import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import ngmm
from benchmarks import grouped, harness, made_up
from benchmarks.peers import boosting
from examples.inputs.tables import InputError, require_file

ORIGIN = "See --help for what the folder holds."
LIKELIHOODS = {"gaussian": "gaussian", "poisson": "poisson", "binomial": "bernoulli_logit"}
BOUNDS = (0.5, 2.0)  # on a set's ratio in the mean, so that no one set decides it


def read_sets(folder: Path, names: list[str] | None) -> Iterator[tuple[str, str, pd.DataFrame]]:
    tasks = json.loads(require_file(folder / "tasks.json", ORIGIN).read_text("utf-8-sig"))
    families = {task["name"]: task["family"] for task in tasks}
    for name in names or families:
        if families.get(name) not in LIKELIHOODS:
            raise InputError(f"tasks.json must give '{name}' a family among {list(LIKELIHOODS)}.")
        data = pd.read_csv(require_file(folder / f"{name}.csv.gz", ORIGIN))
        if not {"y", "g"} < set(data):
            raise InputError(f"{name}.csv.gz needs the columns y and g, and an input.")
        yield name, families[name], data


def deviances(family: str, data: pd.DataFrame, mean, part: np.ndarray) -> np.ndarray:
    """In seen and in new groups, up to a factor."""
    tests = [part == name for name in grouped.TESTS]
    found = np.array([grouped.loss(family, data.y[x], np.asarray(mean)[x]) for x in tests])
    return found**2 if family == "gaussian" else found


def one_split(family: str, data: pd.DataFrame, seed: int, rounds: int, output: Path) -> dict:
    part = grouped.split(data.g, np.random.default_rng(seed), new=0.2, seen=0.25)
    training, start = part == "train", time.process_time()
    fit = ngmm.glmm("y ~ nn(.) + (1 | g)", data[training], family, progress=False)
    seconds, rivals = time.process_time() - start, {"over GLMM": fit.linear().predict(data)}
    if rounds:
        found = boosting.predict(data, training, "y", "g", LIKELIHOODS[family], rounds, output)
        rivals["over GPBoost"] = found["mean"]
    ours = deviances(family, data, fit.predict(data), part)
    ratios = {name: gmean(ours / deviances(family, data, x, part)) for name, x in rivals.items()}
    return ratios | {"CPU seconds": seconds}


def curves(table: pd.DataFrame) -> pd.DataFrame:
    ratios = {}
    for name, data in harness.progress(table.groupby("set"), "curves"):
        errors = []
        for _, mgcv in data.filter(like="mgcv").items():
            fit = ngmm.glmm("y ~ nn(t) + (nn(t) | g)", data[mgcv.isna()], progress=False)
            test = data[mgcv.notna()]
            errors.append(np.column_stack([fit.predict(test) - test.y, mgcv.dropna() - test.y]))
        ratios[name] = np.divide(*np.linalg.norm(np.vstack(errors), axis=0))
    ratios["geometric mean"] = gmean(list(ratios.values()))
    return pd.DataFrame(ratios.items(), columns=["set", "RMSE over mgcv's"])


def main(argv: list[str] | None = None) -> pd.DataFrame:
    options = harness.Options("league", __doc__)
    options.add_argument("--data", help="the folder of data sets")
    options.add_argument("--sets", nargs="+", metavar="NAME", help="these alone, and no curves")
    options.add_argument("--no-peer", action="store_true", help="leave out GPBoost")
    options.count("--repetitions", 3, quick=1, about="random splits")
    options.count("--seed", 1, quick=1, about="the first split's seed")
    options.count("--rounds", 1000, quick=10, about="the most rounds of boosting")
    args = options.read(argv)
    if args.quick and not args.data:
        listings = made_up.listings().rename(columns={"log_price": "y", "host": "g"})
        folder, sets = None, [("listings", "gaussian", listings)]
    else:
        folder = require_file(args.data, ORIGIN)
        sets = list(read_sets(folder, args.sets))
    rounds = 0 if args.no_peer or not harness.has_module("gpboost") else args.rounds
    seeds = range(args.seed, args.seed + args.repetitions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the families are a user's first, not best
        records = pd.DataFrame(
            {"set": name, "family": family, **one_split(family, data, seed, rounds, args.output)}
            for name, family, data in harness.progress(sets, "league")
            for seed in seeds
        )
        table = records.groupby(["set", "family"], sort=False).agg(gmean)
        harness.show(f"Test deviance, over {len(seeds)} splits", table.reset_index(), ".2f")
        mean = gmean(table.filter(like="over").max(axis=1).clip(*BOUNDS))
        print(f"Worst over the GLMM: {table['over GLMM'].max():.2f}.", end=" ")
        print(f"Mean over the better rival: {mean:.3f}.")
        if folder and not args.sets and (path := folder / "curves.csv.gz").exists():
            harness.show("Growth curves", curves(pd.read_csv(path)), ".2f")
    return records


if __name__ == "__main__":
    harness.run(main)
