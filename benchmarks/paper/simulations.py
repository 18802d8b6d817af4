"""The paper's simulations: 50 groups of 40 rows, with a curved or a linear truth.

Three families, a random intercept or slope, and three standard deviations are each tested on seen
and on new groups: 36 settings. The GLMM is lme4's, or ngmm's linear fit where R is not installed.
"""

import argparse
import itertools
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.grouped import FAMILIES, draw_response, inverse_link, split
from benchmarks.harness import Options, cached, progress, show, summarise
from benchmarks.paper.report import against, draw_dots, keep
from benchmarks.paper.task import DEFAULT, PAPER, Task, one_network
from benchmarks.peers import r

TRUTHS = {
    "curved": lambda x1, x2: np.sin(x1 + x2) + x1 * x2,
    "linear": lambda x1, x2: 0.1 * x1 + 0.1 * x2,
}
BARS = {"intercept": "(1 | group)", "slope": "(0 + x1 | group)"}
LINEAR, PLUG_IN = "NGMM linear", "NGMM plug-in"
METHODS = {"curved": [DEFAULT, PAPER], "linear": [LINEAR, PLUG_IN]}
LAYERS = "hidden=(16, 8, 4), activation='relu'"
TIE = 0.5  # per cent


def simulate(truth: str, family: str, effect: str, tau: float, seed: int, groups: int) -> Task:
    rng = np.random.default_rng([zlib.crc32(f"{truth} {family} {effect} {tau}".encode()), seed])
    group = np.repeat(np.arange(groups), 40)
    x1, x2 = rng.normal(size=(2, len(group)))
    random = rng.normal(0, tau, groups)[group] * (x1 if effect == "slope" else 1)
    y = draw_response(family, TRUTHS[truth](x1, x2) + random, rng)
    columns = {"y": y, "group": group, "x1": x1, "x2": x2}
    return Task(family, seed, columns, split(group, rng, new=0.3, seen=0.3))


def predict(method: str, task: Task, effect: str, epochs: int) -> np.ndarray:
    if method == DEFAULT:
        return task.predict(f"y ~ nn(x1, x2) + {BARS[effect]}")
    if method == PAPER:
        bar = f"(nn(x1, {LAYERS}, rank=1) | group)" if effect == "slope" else BARS[effect]
        return task.predict(f"y ~ nn(x1, x2, {LAYERS}) + {bar}", one_network(epochs=epochs))
    fit = task.fit(f"y ~ x1 + x2 + {BARS[effect]}")
    if method == PLUG_IN:
        # lme4 predicts at one value of the effect, where ngmm averages over its posterior.
        return inverse_link(task.family, fit.predict(task.columns, which="linear").to_numpy())
    return fit.predict(task.columns).to_numpy()


def predict_lme4(tasks: list[Task], effect: str, output: Path) -> list[np.ndarray]:
    data = pd.concat(pd.DataFrame(t.columns).assign(part=t.part, repetition=t.seed) for t in tasks)
    arguments = [f"y ~ x1 + x2 + {BARS[effect]}", tasks[0].family]
    key = [data, *arguments, r.script_path("lme4").read_text()]
    means = cached(output, "lme4", key, lambda: r.call("lme4", data, *arguments))
    return [np.array(mean, dtype=float) for mean in means]


def measure(setting: tuple, args: argparse.Namespace, with_lme4: bool) -> pd.DataFrame:
    truth, family, effect, tau = setting
    tasks = [simulate(*setting, seed, args.groups) for seed in range(1, args.repetitions + 1)]
    if with_lme4:
        means = predict_lme4(tasks, effect, args.output)
    else:
        means = [predict(PLUG_IN, task, effect, args.epochs) for task in tasks]
    scores = [task.score("GLMM", mean) for task, mean in zip(tasks, means, strict=True)]
    for method in METHODS[truth]:
        if method in args.methods:
            some = tasks[: args.paper_repetitions] if method == PAPER else tasks
            scores += [t.score(method, predict(method, t, effect, args.epochs)) for t in some]
    records = pd.concat(scores).assign(truth=truth, family=family, effect=effect, tau=tau)
    return records[records["metric"] != "accuracy"]


def report(truth: str, changes: pd.DataFrame) -> None:
    setting = ["family", "effect", "tau"]
    table = summarise(changes, setting, ["method", "groups"], 1 if truth == "curved" else 2)
    show(f"The {truth} truth: per cent change in loss from the GLMM's (under 0 wins)", table, "g")
    for method, part in changes.groupby("method", sort=False):
        means = part.groupby([*setting, "groups"])["value"].mean(skipna=False)
        print(
            f"{method}: of {len(means)} settings, wins {sum(means < -TIE)}, ties "
            f"{sum(means.abs() <= TIE)} (within {TIE}%) and loses {sum(means > TIE)}; "
            f"from {means.min():+.2f}% to {means.max():+.2f}%."
        )


def main(argv: list[str] | None = None) -> pd.DataFrame:
    methods = [*METHODS["curved"], *METHODS["linear"]]
    parser = Options("paper simulations", __doc__)
    parser.subset("--methods", methods, quick=methods)
    parser.subset("--families", FAMILIES, quick=["poisson"])
    parser.subset("--effects", BARS, quick=["slope"])
    parser.subset("--taus", ["0.1", "0.3", "0.5"], quick=["0.5"])
    parser.count("--repetitions", 10, quick=1)
    parser.count("--paper-repetitions", 3, quick=1, about="of those, for the paper's network")
    parser.count("--groups", 50, quick=12)
    parser.count("--epochs", 200, quick=10, about="the most that the paper's network may train")
    args = parser.read(argv)
    with_lme4 = r.has_package("lme4")
    truths = [truth for truth in TRUTHS if set(METHODS[truth]) & set(args.methods)]
    settings = itertools.product(truths, args.families, args.effects, map(float, args.taus))
    records = pd.concat(measure(s, args, with_lme4) for s in progress(settings, "settings"))

    for truth, changes in against(records, "GLMM", relative=True).groupby("truth"):
        report(truth, changes)
        changes = changes.assign(line=changes["effect"] + ", τ = " + changes["tau"].astype(str))
        figure = draw_dots(changes, "groups", "family", "line", "method")
        for panel in figure.axes:
            panel.axvline(0, color="black", linewidth=0.8)
        figure.supxlabel("Per cent change in loss from the GLMM's", fontsize=10)
        keep(f"simulations-{truth}", records[records["truth"] == truth], figure, args.output)
    return records
