"""The default network on real data, beside its own GLMM, GPBoost and mgcv.

The folder holds tasks.json, a list of {"name": ..., "family": ...}, and NAME.csv.gz for each, with
the response in `y`, the group in `g`, and inputs in all other columns. Each is fitted as
`y ~ nn(every input) + (1 | g)`. A split holds out a fifth of the groups, and a quarter of the
others' rows. A ratio of deviances is a geometric mean, over splits and over seen and new groups.
A task may have "gpboost": for each split in turn, GPBoost's deviance in seen and in new groups.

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
from examples.inputs.tables import InputError, require_file

ORIGIN = "See --help for what the folder holds."
BOUNDS = (0.5, 2.0)  # on a set's ratio in the mean, so that no one set decides it


def read_tasks(folder: Path, names: list[str] | None) -> Iterator[tuple[dict, pd.DataFrame]]:
    listed = json.loads(require_file(folder / "tasks.json", ORIGIN).read_text("utf-8-sig"))
    tasks = {task["name"]: task for task in listed}
    for name in names or tasks:
        if tasks.get(name, {}).get("family") not in grouped.FAMILIES:
            raise InputError(f"tasks.json must give '{name}' a family among {grouped.FAMILIES}.")
        data = pd.read_csv(require_file(folder / f"{name}.csv.gz", ORIGIN))
        if not {"y", "g"} < set(data):
            raise InputError(f"{name}.csv.gz needs the columns y and g, and an input.")
        yield tasks[name], data


def held_out(groups: pd.Series, split: int) -> pd.DataFrame:
    """Masks of the seen and new test rows. The recorded deviances rest on these very draws."""
    rng, labels = np.random.default_rng(split), groups.astype(str)
    levels = sorted(set(labels))
    is_new = labels.isin(rng.choice(levels, size=len(levels) // 5, replace=False))
    is_drawn = (rng.random(len(labels)) < 1 / 4) & (labels.groupby(labels).cumcount() > 0)
    return pd.DataFrame({"seen": is_drawn & ~is_new, "new": is_new})


def deviances(fit: ngmm.NGMMResults, family: str, tests: list[pd.DataFrame]) -> np.ndarray:
    losses = np.array([grouped.loss(family, rows.y, fit.predict(rows)) for rows in tests])
    return {"gaussian": losses**2, "binomial": 2 * losses, "poisson": losses}[family]


def one_split(task: dict, data: pd.DataFrame, split: int) -> dict:
    family, masks, start = task["family"], held_out(data.g, split), time.process_time()
    fit = ngmm.glmm("y ~ nn(.) + (1 | g)", data[~masks.any(axis=1)], family, progress=False)
    seconds, tests = time.process_time() - start, [data[masks[name]] for name in grouped.TESTS]
    rivals = {"over GLMM": deviances(fit.linear(), family, tests)}
    if split < len(task.get("gpboost", [])):
        rivals["over GPBoost"] = task["gpboost"][split]
    ours = deviances(fit, family, tests)
    ratios = {name: gmean(ours / theirs) for name, theirs in rivals.items()}
    return {"set": task["name"], "family": family, **ratios, "CPU seconds": seconds}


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
    options.count("--repetitions", 3, quick=1, about="random splits")
    args = options.read(argv)
    if args.quick and not args.data:
        listings = made_up.listings().rename(columns={"log_price": "y", "host": "g"})
        folder, tasks = None, [({"name": "listings", "family": "gaussian"}, listings)]
    else:
        folder = require_file(args.data, ORIGIN)
        tasks = list(read_tasks(folder, args.sets))
    splits = range(args.repetitions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ngmm.DataWarning)  # the families are a user's first guess
        records = pd.DataFrame(
            one_split(*task, split)
            for task in harness.progress(tasks, "league")
            for split in splits
        )
        table = records.groupby(["set", "family"], sort=False).agg(gmean)
        harness.show(f"Test deviance, over {len(splits)} splits", table.reset_index(), ".2f")
        mean = gmean(table.filter(like="over").max(axis=1).clip(*BOUNDS))
        print(f"Worst over the GLMM: {table['over GLMM'].max():.2f}.", end=" ")
        print(f"Mean over the better rival: {mean:.3f}.")
        if folder and not args.sets and (path := folder / "curves.csv.gz").exists():
            harness.show("Growth curves", curves(pd.read_csv(path)), ".2f")
    return records


if __name__ == "__main__":
    harness.run(main)
