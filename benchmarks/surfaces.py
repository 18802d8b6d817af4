"""How well the default network recovers f from 1,000 rows, beside mgcv.

Each data set has 50 groups with a random intercept of SD 0.5. The error is the RMSE of f on fresh
points. mgcv is told which inputs interact, and fitted by REML; the network is told nothing. The
"sparse" surfaces have inputs that do nothing, and both methods are given them.
"""

import itertools
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import ngmm
from benchmarks.grouped import FAMILIES, draw_response, rmse
from benchmarks.harness import Options, cached, progress, run, show, timed
from benchmarks.peers import r
from benchmarks.shapes import SURFACES

FRESH_POINTS = 2000


def simulate(name: str, family: str, seed: int, rows: int):
    """The training rows, fresh points, and the true f at those points."""
    surface = SURFACES[name]
    rng = np.random.default_rng([zlib.crc32(f"{name} {family}".encode()), seed])
    columns = [f"x{number + 1}" for number in range(surface.inputs)]
    x, fresh = surface.draw(rows, rng), surface.draw(FRESH_POINTS, rng)
    groups = np.arange(rows) // 20
    eta = surface.f(*x.T) + rng.normal(0, 0.5, groups[-1] + 1)[groups]
    train = pd.DataFrame(x, columns=columns).assign(g=groups, y=draw_response(family, eta, rng))
    return train, pd.DataFrame(fresh, columns=columns), surface.f(*fresh.T)


def fit_mgcv(name: str, family: str, train: pd.DataFrame, fresh: pd.DataFrame, output: Path):
    """mgcv's `f` at the fresh points, and the `seconds` that its fit took."""
    smooths, data = SURFACES[name].smooths, pd.concat([train, fresh.assign(g=0)])
    key = [data, smooths, family, r.script_path("mgcv").read_text()]
    return cached(output, "mgcv", key, lambda: r.call("mgcv", data, smooths, family))


def measure(name: str, family: str, seed: int, rows: int, output: Path, with_mgcv: bool) -> dict:
    train, fresh, truth = simulate(name, family, seed, rows)
    formula = f"y ~ nn({', '.join(fresh)}) + (1 | g)"
    fit, seconds = timed(ngmm.glmm, formula, train, family=family, progress=False)
    estimate = fit.predict(fresh, which="linear", effects="zero")
    record = {"surface": name, "family": family, "ngmm": rmse(truth, estimate), "ngmm s": seconds}
    if with_mgcv:
        peer = fit_mgcv(name, family, train, fresh, output)
        record |= {"mgcv": rmse(truth, peer["f"]), "mgcv s": peer["seconds"]}
    return record


def report(records: pd.DataFrame) -> None:
    means = records.groupby(["surface", "family"], sort=False).mean(skipna=False).reset_index()
    show("RMSE of f, and seconds a fit", means)
    if "mgcv" not in means:
        return
    ratios = (
        means.assign(ratio=means["ngmm"] / means["mgcv"])
        .pivot(index="surface", columns="family", values="ratio")
        .loc[means["surface"].unique(), means["family"].unique()]
    )
    ratios["all"] = gmean(ratios, axis=1)
    ratios.loc["geometric mean"] = gmean(ratios, axis=0)
    show("Our RMSE over mgcv's (under 1 is better)", ratios.reset_index(), ".2f")
    print(f"Mean seconds a fit: ngmm {means['ngmm s'].mean():.2f}, ", end="")
    print(f"mgcv {means['mgcv s'].mean():.2f} (as timed when it was cached).")


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("surfaces", __doc__)
    parser.subset("--surfaces", SURFACES, quick=["wave"])
    parser.subset("--families", FAMILIES, quick=["poisson"])
    parser.count("--repetitions", 2, quick=1)
    parser.count("--rows", 1000, quick=300)
    parser.count("--seed", 1, quick=1, about="the first repetition's seed")
    args = parser.read(argv)
    with_mgcv = r.has_package("mgcv")
    seeds = range(args.seed, args.seed + args.repetitions)
    cases = progress(itertools.product(args.surfaces, args.families, seeds), "surfaces")
    records = pd.DataFrame(measure(*case, args.rows, args.output, with_mgcv) for case in cases)
    report(records)
    return records


if __name__ == "__main__":
    run(main)
