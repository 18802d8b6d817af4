"""The time and memory of the default network on a long, wide table, and on a tenth of it."""

import numpy as np
import pandas as pd

import ngmm
from benchmarks.growth import peak_gib
from benchmarks.harness import Options, run, show, timed


def measure(rows: int, inputs: int) -> dict:
    """Ten inputs matter, in curves and products. Groups have 20 rows."""
    rng, g = np.random.default_rng(0), np.arange(rows) // 20
    x = rng.normal(size=(rows, inputs))
    mean = np.sin(2 * x[:, :4]).sum(axis=1) + (x[:, 4:7] * x[:, 7:10]).sum(axis=1)
    data = pd.DataFrame(x).add_prefix("x")
    formula = f"y ~ nn({', '.join(data)}) + (1 | g)"
    data = data.assign(g=g, y=rng.normal(mean + rng.normal(size=rows)[g]))
    seconds = timed(ngmm.glmm, formula, data, progress=False)[1]
    return {"rows": rows, "seconds": seconds, "peak GiB": peak_gib()}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("wide", __doc__)
    parser.count("--rows", 100_000, quick=100)
    parser.count("--inputs", 150, quick=16, about="ten or more")
    args = parser.read(argv)
    sizes = [args.rows] if args.quick else [args.rows // 10, args.rows]
    records = pd.DataFrame(measure(rows, args.inputs) for rows in sizes)
    show(f"{args.inputs} inputs", records, ".2f")
    return records


if __name__ == "__main__":
    run(main)
