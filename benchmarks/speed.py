"""Whole fits, from the frame to the standard errors, beside the peers in one run.

Each peer uses its Laplace approximation or closed form. ngmm uses its default method, but Laplace's
on the crossed model. A fit that takes under three seconds is repeated, and the median is shown.
"""

import subprocess
import sys

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import draw_response
from benchmarks.harness import Options, has_module, progress, run, show, timed
from benchmarks.peers import boosting, mixed, r
from benchmarks.peers.mixed import Case

CASES = {
    "logistic": Case("binomial"),
    "poisson-slope": Case("poisson", slope=True),
    "logistic-crossed": Case("binomial", crossed=True, method="laplace"),
    "gaussian-slope": Case("gaussian", slope=True),
}
IMPORT = "import torch, pandas, time; t = time.time(); import ngmm; print(time.time() - t)"


def simulate(case: Case, rows: int, groups: int, curved: bool = False) -> pd.DataFrame:
    """Ten covariates. The standard deviations are 0.7, 0.4 for a slope and 0.5 if crossed."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"x{number}": rng.normal(size=rows) for number in range(10)})
    g, h = rng.permutation(rows) % groups, rng.integers(groups // 10 + 1, size=rows)
    eta = data.to_numpy() @ np.linspace(-0.3, 0.3, 10) + rng.normal(0, 0.7, groups)[g]
    eta += case.slope * rng.normal(0, 0.4, groups)[g] * data.x0.to_numpy()
    eta += case.crossed * rng.normal(0, 0.5, groups)[h]
    if curved:
        eta += (np.sin(data.x1 + data.x2) + 0.5 * data.x3 * data.x4).to_numpy()
    return data.assign(g=g, h=h, y=draw_response(case.family, eta, rng))


def compare(name: str, packages: list[str], rows: int, repeats: int) -> list[dict]:
    case, records = CASES[name], []
    data = simulate(case, rows, rows // 20)
    for package in (p for p in ["ngmm", *packages] if mixed.serves(p, case)):
        if package != "glmmTMB":  # the first call pays for imports
            mixed.fit(package, case, simulate(case, 400, 20))
        params, errors, seconds = mixed.fit(package, case, data)
        if seconds < 3:
            count = repeats * min(max(int(1 / seconds), 1), 5)  # the shortest times vary most
            seconds = np.median([mixed.fit(package, case, data)[2] for _ in range(count)])
        if package == "ngmm":
            ours = params, errors, seconds
        records.append(
            {
                "model": name,
                "package": package,
                "seconds": seconds,
                "ngmm / package": ours[2] / seconds,
                "largest gap, in SEs": np.abs((params - ours[0]) / ours[1]).max(),
            }
        )
    return records


def import_seconds() -> float:
    return float(subprocess.check_output([sys.executable, "-c", IMPORT]))


def network(packages: list[str], rows: int) -> list[dict]:
    """A curved logistic model, fitted and then scored on a tenth as many further rows."""
    everything = simulate(CASES["logistic"], rows + rows // 10, rows // 20, curved=True)
    data, new, inputs = everything[:rows], everything[rows:], mixed.covariates(everything)

    def ours() -> tuple[np.ndarray, None]:
        fit = ngmm.glmm(f"y ~ nn({', '.join(inputs)}) + (1 | g)", data, "binomial", progress=False)
        return fit.predict(new).to_numpy(), None

    fitters = {"ngmm": ours, "gpboost": lambda: boosting.early_stopped(data, inputs, new)}
    records = []
    for package in (x for x in fitters if x in ["ngmm", *packages]):
        (chance, rounds), seconds = timed(fitters[package])
        loss = -np.log(np.where(new.y, chance, 1 - chance)).mean()
        records.append({"package": package, "seconds": seconds, "rounds": rounds, "log loss": loss})
    return [x | {"ngmm / package": records[0]["seconds"] / x["seconds"]} for x in records]


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("speed", __doc__)
    parser.subset("--models", [*CASES, "network"], quick=[*CASES, "network"])
    parser.subset("--peers", ["glmm", "gpboost", "statsmodels", "glmmTMB"], quick=["statsmodels"])
    parser.count("--rows", 100_000, quick=400)
    parser.count("--repeats", 5, quick=1)
    parser.add_argument("--peers-only", action="store_true", help="do not time the import")
    args = parser.read(argv)
    packages = [p for p in args.peers if (r.has_package if p == "glmmTMB" else has_module)(p)]
    names = progress((x for x in args.models if x in CASES), "models")
    records = pd.DataFrame(x for n in names for x in compare(n, packages, args.rows, args.repeats))
    if len(records):
        show(f"{args.rows:,} rows in groups of 20, with 10 covariates", records)
        if (records["largest gap, in SEs"] > 1).any():
            print("Some estimates differ by more than a standard error: the fits do not agree.")
    if "network" in args.models:
        show("A logistic nn() of ten inputs", pd.DataFrame(network(packages, args.rows)), ".4f")
    if not (args.peers_only or args.quick):
        print(f"After torch and pandas, importing ngmm takes {import_seconds():.2f} s.")
    return records


if __name__ == "__main__":
    run(main)
