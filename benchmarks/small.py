"""The CPU time of small fits and of their bootstrap, beside lme4's. Set OMP_NUM_THREADS=1."""

import time
from collections.abc import Callable
from functools import partial

import pandas as pd

import ngmm
from benchmarks.harness import Options, run, show
from benchmarks.peers import r

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "cbpp": ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial"),
}


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("small", __doc__)
    parser.count("--fits", 30, quick=1)
    parser.count("--replicates", 200, quick=2)
    args = parser.read(argv)
    has_peer, records = not args.quick and r.has_package("lme4"), []
    for name, (formula, family) in MODELS.items():
        data = ngmm.datasets.load(name)
        fit = partial(ngmm.glmm, formula, data, family)
        bootstrap = partial(fit().bootstrap, args.replicates)
        ours = {"fit": cpu_seconds(fit, args.fits), "bootstrap": cpu_seconds(bootstrap)}
        counts = str(args.fits), str(args.replicates)
        theirs = r.call("small", data, formula, family, *counts) if has_peer else {}
        for task, seconds in ours.items():
            ratio = seconds / theirs[task] if theirs else None
            records.append({"data": name, "task": task, "seconds": seconds, "over lme4": ratio})
    show("CPU time", pd.DataFrame(records))
    return pd.DataFrame(records)


if __name__ == "__main__":
    run(main)
