"""Log prices (Gaussian) and bedrooms (Poisson) of Airbnb listings, grouped by host.

Each repetition draws 500 hosts. A fifth are held out as new, and a fifth of the other hosts' rows
as seen. Every method gets the numeric covariates that are at most 5% missing, filled and
standardised. Learning rates and epochs are chosen on one more repetition, which is not reported.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import made_up
from benchmarks.grouped import split
from benchmarks.harness import Options, has_module, progress
from benchmarks.paper import baselines
from benchmarks.paper.likelihood_only import LIKELIHOOD_ONLY, likelihood_only
from benchmarks.paper.report import draw_dots, keep, show_methods
from benchmarks.paper.task import DEFAULT, PAPER, PILOT, Task, tune_rate
from benchmarks.peers import boosting
from examples.inputs import InputError, read_listings

RESPONSES = {"gaussian": "log_price", "poisson": "bedrooms"}
METHODS = [
    DEFAULT,
    PAPER,
    LIKELIHOOD_ONLY,
    "LMMNN",
    "PGNN",
    "one-hot",
    "embedding",
    "BBVI",
    "GLMM",
    "GPBoost",
]
REFERENCES = [DEFAULT, LIKELIHOOD_ONLY]
CANNOT_FIT = [("LMMNN", "poisson"), ("PGNN", "gaussian")]


def draw_task(listings: pd.DataFrame, family: str, hosts: int, seed: int) -> Task:
    response, rng = RESPONSES[family], np.random.default_rng(seed)
    listings = listings.dropna(subset=["host", response])
    numbers = listings.select_dtypes("number").drop(columns=[response, "log_price"])
    numbers = numbers.loc[:, numbers.isna().mean() <= 0.05]
    group, labels = pd.factorize(listings["host"])
    drawn = np.isin(group, rng.permutation(len(labels))[:hosts])
    part = np.full(len(group), "new", dtype=object)
    part[drawn] = split(group[drawn], rng, new=0.2, seen=0.2)
    # The pilot is tested on all the other hosts too: a hundred are too few to tune on.
    drawn |= seed == PILOT
    group, part, y = group[drawn], part[drawn], listings[response][drawn].to_numpy()
    if len(set(part)) < 3:
        raise InputError(
            f"{len(y)} listings with a {response} are too few to test on seen and new hosts. "
            "Give a whole city's file, or raise --hosts."
        )
    train = part == "train"
    x = numbers[drawn].fillna(numbers[drawn][train].median())
    x = x.loc[:, x[train].nunique() > 1]
    x = (x - x[train].mean()) / x[train].std()
    if family == "gaussian":
        y = (y - y[train].mean()) / y[train].std()
    return Task(family, seed, {"y": y, "group": group, **{n: x[n].to_numpy() for n in x}}, part)


def prepare(method: str, pilot: Task, args: argparse.Namespace) -> Callable[[Task], np.ndarray]:
    """The method, tuned, as a function from a task to every row's predicted mean."""
    if method == DEFAULT:
        return lambda task: task.predict("y ~ nn(.) + (1 | group)")
    if method == PAPER:
        formula = "y ~ nn(., hidden=32, activation='relu') + (1 | group)"
        training = tune_rate(pilot, formula, args.rates, args.epochs)
        return lambda task: task.predict(formula, training)
    if method == "GLMM":
        return lambda task: task.predict(f"y ~ {' + '.join(task.inputs)} + (1 | group)")
    if method == "GPBoost":
        return lambda task: boost(task, args.rounds, args.output)
    if method == LIKELIHOOD_ONLY:
        return likelihood_only(pilot, args.rates, args.epochs)
    return baselines.tuned(method, pilot, args.rates, args.epochs, args.output)


def boost(task: Task, rounds: int, output: Path) -> np.ndarray:
    data = pd.DataFrame(task.columns)
    found = boosting.predict(data, task.training, "y", "group", task.family, rounds, output)
    return np.array(found["mean"])


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("paper airbnb", __doc__)
    parser.add_argument("--data", help="a detailed listings file of Inside Airbnb")
    parser.subset("--methods", METHODS, quick=METHODS)
    parser.count("--repetitions", 10, quick=1)
    parser.count("--hosts", 500, quick=60)
    parser.count("--epochs", 200, quick=20, about="the most that a tuned network may train")
    parser.count("--rounds", 1000, quick=10, about="the most that GPBoost may boost")
    parser.rates([0.001, 0.003, 0.01])
    args = parser.read(argv)
    listings = made_up.listings() if args.quick and not args.data else read_listings(args.data)
    methods = [name for name in args.methods if name != "GPBoost" or has_module("gpboost")]

    scores = []
    for family in RESPONSES:
        seeds = range(PILOT, args.repetitions + 1)
        pilot, *tasks = (draw_task(listings, family, args.hosts, seed) for seed in seeds)
        for method in methods:
            if (method, family) not in CANNOT_FIT:
                predict = prepare(method, pilot, args)
                scores += [
                    t.score(method, predict(t)) for t in progress(tasks, f"{method}, {family}")
                ]
    records = pd.concat(scores).sort_values(
        "method", key=lambda c: c.map(METHODS.index), kind="stable"
    )
    show_methods(
        "RMSE of the standardised log price, and deviance of bedrooms", records, REFERENCES
    )
    figure = draw_dots(records.assign(hue=""), "metric", "groups", "method", "hue")
    keep("airbnb", records, figure, args.output)
    return records
