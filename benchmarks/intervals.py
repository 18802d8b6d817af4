"""How often 95% intervals cover, in every family and part, by each cov_type and trainer.

A data set has 40 groups of 10 rows, with a random intercept of SD 0.5. t varies within groups, and
arm between them. The linear fit is y ~ t + arm + x + (1 | g). For the neural fits the truth has a
sine of x, t is correlated with that, and the formula has nn(x). A part has the formula ~ t.

The fit "confounders" is the Gaussian study of that name in benchmarks.coverage.

Each run is appended to a file in the output folder, so a later call goes on where this one stopped.
Delete the file to start afresh.
"""

import csv
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch

import ngmm
from benchmarks import coverage
from benchmarks.harness import Options, progress, run, show
from benchmarks.responses import MODELS, PART_SLOPE, TRIALS
from ngmm.fitting import fit as fitting
from ngmm.fitting import gauss_newton

GROUPS, SIZE = 40, 10
INTERCEPT, SLOPE, ARM = 0.5, 0.3, 0.4
FITS = ["linear", "gauss-newton", "adam", "confounders"]
# To be quick, Gauss-Newton trains the first two of its candidate networks, and Adam stops early.
TRAINING = {"gauss-newton": ngmm.Training(ensemble=2), "adam": ngmm.Training("adam", epochs=15)}
COLUMNS = ["model", "fit", "seed", "cov_type", "quantity", "error", "se", "covers", "seconds"]
Task = tuple[str, str, int]  # the model, the fit and the seed


def simulate(model: str, is_curved: bool, rng: np.random.Generator) -> pd.DataFrame:
    g = np.arange(GROUPS * SIZE) // SIZE
    x = rng.uniform(-2, 2, len(g))
    f = np.sin(2 * x) if is_curved else 0.5 * x
    t = 0.5 * f + rng.normal(size=len(g))
    eta = INTERCEPT + SLOPE * t + ARM * (g % 2) + f + rng.normal(0, 0.5, GROUPS)[g]
    y = MODELS[model].draw(eta, t, rng)
    return pd.DataFrame({"y": y, "t": t, "arm": g % 2, "x": x, "g": g, "failures": TRIALS - y})


def first_result(function: Callable) -> Callable:
    """The function, but every later call gives the first one's result."""
    found = []

    def once(*arguments, **keywords):
        if not found:
            found.append(function(*arguments, **keywords))
        return found[0]

    return once


@contextmanager
def one_estimate() -> Iterator[None]:
    """Let the fits of one data set share their estimates, which no cov_type alters."""
    first_search = first_result(gauss_newton.Search)

    def search(source, baseline, settings, bar):
        found = first_search(source, baseline, settings, bar)
        found.settings, found.run = settings, first_result(found.run)
        return found

    with (
        mock.patch.object(fitting, "fit_linear", first_result(fitting.fit_linear)),
        mock.patch.object(gauss_newton, "settle", first_result(gauss_newton.settle)),
        mock.patch.object(gauss_newton, "Search", search),
    ):
        yield


def fits(name: str, kind: str, rng: np.random.Generator) -> Iterator[tuple[str, ngmm.NGMMResults]]:
    """One data set's fit under each cov_type. Adam takes the sandwich anyway, from 40 groups on."""
    model, data = MODELS[name], simulate(name, kind != "linear", rng)
    response = "cbind(y, failures)" if model.family == "beta_binomial" else "y"
    formula = f"{response} ~ t + arm + {'x' if kind == 'linear' else 'nn(x)'} + (1 | g)"
    ready = ngmm.NGMM(formula, data, model.family, **({model.part: "~ t"} if model.part else {}))
    training = TRAINING.get(kind)
    with one_estimate():
        for cov_type in ["model"] if kind == "adam" else ["model", "cluster"]:
            yield cov_type, ready.fit(training=training, cov_type=cov_type, progress=False)
    if (name, kind) == ("gaussian", "linear"):
        yield "kenward-roger", ready.fit(reml=True, cov_type="kenward-roger")


def intervals(fit: ngmm.NGMMResults, kind: str) -> Iterator[tuple[str, float, float, bool]]:
    """Each quantity's error, its standard error, and whether its interval covers."""
    wanted = [("t", fit, "t", SLOPE), ("arm", fit, "arm", ARM)]
    if kind != "adam":  # which gives the other parts no errors
        wanted += [("part", part, "t", PART_SLOPE) for part in fit.parts.values()]
    for quantity, owner, name, truth in wanted:
        low, high = owner.conf_int().loc[name]
        yield quantity, owner.params[name] - truth, owner.bse[name], low < truth < high


def one_run(task: Task) -> list[list]:
    (model, kind, seed), start = task, time.process_time()
    rng = np.random.default_rng([seed, list(MODELS).index(model)])
    with warnings.catch_warnings(action="ignore"):
        if kind == "confounders":
            fit = coverage.confounded_fit(model, np.random.default_rng(seed))
            (low, high), truth = fit.conf_int().loc["t"], coverage.EFFECT
            rows = [["model", "t", fit.params["t"] - truth, fit.bse["t"], low < truth < high]]
        else:
            rows = [[c, *row] for c, fit in fits(model, kind, rng) for row in intervals(fit, kind)]
    return [[*task, *row, round(time.process_time() - start, 3)] for row in rows]


def recorded(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, names=COLUMNS) if path.exists() else pd.DataFrame(columns=COLUMNS)


def results(tasks: list[Task], workers: int) -> Iterator[list[list]]:
    if workers == 1:
        yield from map(one_run, tasks)
        return
    with multiprocessing.get_context("spawn").Pool(workers, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap_unordered(one_run, tasks)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("intervals", __doc__)
    parser.subset("--models", MODELS, quick=["poisson+zeros"])
    parser.subset("--fits", FITS, quick=["linear", "gauss-newton"])
    parser.count("--repetitions", 100, quick=2, about="data sets a cell")
    parser.count("--seed", 1, quick=1, about="the first repetition's seed")
    parser.count("--workers", 2, quick=1, about="processes")
    parser.count("--seconds", 86_400, quick=86_400, about="after which to stop")
    args = parser.read(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    path, deadline = args.output / "intervals.csv", time.monotonic() + args.seconds
    done = set(recorded(path)[COLUMNS[:3]].itertuples(index=False, name=None))
    seeds = range(args.seed, args.seed + args.repetitions)
    tasks = [
        (model, kind, seed)
        for seed, kind, model in itertools.product(seeds, args.fits, args.models)
        if (model, kind, seed) not in done and (kind != "confounders" or model == "gaussian")
    ]
    with path.open("a", newline="", buffering=1) as file:
        for _, rows in zip(progress(tasks, "intervals"), results(tasks, args.workers), strict=True):
            csv.writer(file).writerows(rows)
            if time.monotonic() > deadline:
                break
    table = recorded(path)
    cells = table.groupby(["fit", "model", "quantity", "cov_type"], sort=False)
    shown = cells.agg(runs=("covers", "size"), covers=("covers", "mean"), bias=("error", "mean"))
    shown["bias"] /= cells["error"].std()
    shown["se / sd"] = cells["se"].median() / cells["error"].std()
    show("Coverage of 95% intervals. The bias is in standard deviations.", shown.reset_index())
    return table


if __name__ == "__main__":
    run(main)
