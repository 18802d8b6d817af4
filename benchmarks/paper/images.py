"""A convolutional network with a random intercept, against other ways to use the groups.

--data is the .npz file of malaria cells, which stand in for the paper's RxRx1 and are grouped by
slide; or an RxRx1 folder in the WILDS layout, grouped by experiment. Learning rates and epochs are
chosen on one more repetition, which is not reported.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import made_up
from benchmarks.grouped import split
from benchmarks.harness import Options, progress
from benchmarks.paper import baselines
from benchmarks.paper.likelihood_only import LIKELIHOOD_ONLY, likelihood_only
from benchmarks.paper.report import draw_dots, keep, show_methods
from benchmarks.paper.task import DEFAULT, PAPER, PILOT, Task, tune_rate
from examples.inputs import InputError, read_cells, read_image, read_rxrx1

METHODS = [DEFAULT, PAPER, LIKELIHOOD_ONLY, "one-hot", "embedding", "BBVI", "no groups"]
CONTROL = "EMPTY"


def malaria_task(cells: dict[str, np.ndarray], slides: int, seed: int) -> Task:
    """Some of the slides. A quarter are new, and a fifth of the others' cells are held out."""
    rng = np.random.default_rng(seed)
    drawn = np.isin(cells["slide"], rng.permutation(np.unique(cells["slide"]))[:slides])
    group = pd.factorize(cells["slide"][drawn])[0]
    columns = {"y": cells["label"][drawn], "group": group, "image": cells["images"][drawn]}
    return Task("binomial", seed, columns, split(group, rng, new=0.25, seen=0.2))


def rxrx1_task(wells: pd.DataFrame, pixels: int, seed: int) -> Task:
    """Untreated wells against the siRNA that is the seed-th most common in training.

    As in WILDS, site 1 of the training experiments is fitted, their site 2 is the seen test, and
    the test experiments are new.
    """
    fitted = wells["dataset"] == "train"
    cases = [fitted & (wells["site"] == "1"), fitted, wells["dataset"] == "test"]
    part = np.select(cases, ["train", "seen", "new"], "unused")
    counts = wells["sirna"][part == "train"].value_counts().sort_index()
    treated = counts.drop(CONTROL, errors="ignore").sort_values(ascending=False, kind="stable")
    if CONTROL not in counts or len(treated) <= seed:
        raise InputError(
            f"The training experiments need {CONTROL} wells and {seed + 1} other siRNAs, but have "
            f"{counts.get(CONTROL, 0)} and {len(treated)}. Give the whole of RxRx1."
        )
    used = wells["sirna"].isin([CONTROL, treated.index[seed]]).to_numpy() & (part != "unused")
    wells = wells[used]
    columns = {
        "y": (wells["sirna"] != CONTROL).to_numpy(int),
        "group": pd.factorize(wells["experiment"])[0],
        "image": np.stack([read_image(file, pixels) for file in wells["file"]]),
    }
    return Task("binomial", seed, columns, part[used])


def draw_tasks(args: argparse.Namespace) -> tuple[str, list[Task]]:
    """What the images are, and the pilot followed by the repetitions."""
    seeds = range(PILOT, args.repetitions + 1)
    if args.data and Path(args.data).is_dir():
        wells = read_rxrx1(Path(args.data))
        return "RxRx1, by experiment", [rxrx1_task(wells, args.pixels, seed) for seed in seeds]
    if args.quick and not args.data:
        title, cells = "Made-up cells", made_up.cells()
    else:
        title, cells = "Malaria cells by slide, standing in for RxRx1", read_cells(args.data)
    return title, [malaria_task(cells, args.slides, seed) for seed in seeds]


def prepare(method: str, pilot: Task, args: argparse.Namespace) -> Callable[[Task], np.ndarray]:
    """The method, tuned, as a function from a task to every row's predicted probability."""
    if method == DEFAULT:
        return lambda task: task.predict("y ~ nn(image, net='cnn') + (1 | group)")
    if method == PAPER:
        formula = "y ~ nn(image, net='cnn', channels=(16, 32), hidden=(64, 64)) + (1 | group)"
        training = tune_rate(pilot, formula, args.rates, args.epochs)
        return lambda task: task.predict(formula, training)
    if method == LIKELIHOOD_ONLY:
        return likelihood_only(pilot, args.rates, args.epochs)
    return baselines.tuned(method, pilot, args.rates, args.epochs, args.output)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("paper images", __doc__)
    parser.add_argument("--data", help="the malaria .npz file, or an RxRx1 folder")
    parser.subset("--methods", METHODS, quick=METHODS[1:])
    parser.count("--repetitions", 4, quick=1)
    parser.count("--slides", 60, quick=20, about="malaria slides in a repetition")
    parser.count("--pixels", 64, quick=8, about="the side that RxRx1 images are resized to")
    parser.count("--epochs", 25, quick=8, about="the most that a tuned network may train")
    parser.rates([0.001, 0.003])
    args = parser.read(argv)
    title, (pilot, *tasks) = draw_tasks(args)

    scores = []
    for method in args.methods:
        predict = prepare(method, pilot, args)
        scores += [task.score(method, predict(task)) for task in progress(tasks, method)]
    records = pd.concat(scores)
    show_methods(title, records, [DEFAULT, LIKELIHOOD_ONLY])
    figure = draw_dots(records.assign(hue=""), "metric", "groups", "method", "hue")
    keep("images", records, figure, args.output)
    return records
