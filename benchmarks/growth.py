"""How time and memory grow with the rows, and with the shape of the groups.

Each fit has a process of its own, whose peak memory includes the data and torch. One that takes
under three seconds is repeated, and the median is shown.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from benchmarks.harness import Options, progress, run, show
from benchmarks.peers import mixed
from benchmarks.speed import CASES, simulate

SHAPES = {  # the rows and groups, from the rows of the smallest fit
    "base": lambda n: (n, n // 20),
    "tenfold": lambda n: (10 * n, n // 2),
    "pairs": lambda n: (5 * n, 5 * n // 2),
    "ten-groups": lambda n: (5 * n, 10),
}


def measure(name: str, rows: int, groups: int) -> dict:
    case = CASES[name]
    mixed.fit("ngmm", case, simulate(case, 400, 20))  # the first call pays for imports
    seconds = mixed.fit("ngmm", case, simulate(case, rows, groups))[2]
    return {
        "model": name,
        "rows": rows,
        "groups": groups,
        "seconds": seconds,
        "peak GiB": peak_gib(),
    }


def repeated(job: tuple[str, int, int], repeats: int) -> dict:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [pool.submit(measure, *job).result()]
        if runs[0]["seconds"] < 3:
            runs += [pool.submit(measure, *job).result() for _ in range(repeats - 1)]
    return sorted(runs, key=lambda x: x["seconds"])[len(runs) // 2]


def peak_gib() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("growth", __doc__)
    parser.subset("--models", [name for name in CASES if not CASES[name].crossed], ["logistic"])
    parser.subset("--shapes", SHAPES, quick=["base"])
    parser.count("--rows", 200_000, quick=200, about="rows of the smallest fit")
    parser.count("--repeats", 3, quick=1)
    args = parser.read(argv)
    shapes = [SHAPES[shape](args.rows) for shape in args.shapes]
    jobs = [(name, *shape) for name in args.models for shape in shapes]
    records = pd.DataFrame(repeated(job, args.repeats) for job in progress(jobs, "fits"))
    records["over the first"] = records.seconds / records.groupby("model").seconds.transform(
        "first"
    )
    show("Time and memory", records, ".2f")
    return records


if __name__ == "__main__":
    run(main)
