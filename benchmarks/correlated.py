"""The time and memory of processes, correlated residuals and pedigrees, beside peers or a tenth.

Each fit has a process of its own, whose peak memory includes the data and torch. A model with no
peer is compared with itself on a tenth of the rows.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

import ngmm
from benchmarks import dependent_data as draw
from benchmarks.growth import peak_gib
from benchmarks.harness import Options, has_module, progress, run, show, timed
from benchmarks.peers import r, vecchia

MMRM = "y ~ base + arm * visit"
FIELD = "y ~ x + matern(east, north, nu=1.5)"
QUICK_ROWS = 400


@dataclass(frozen=True)
class Case:
    rows: int
    simulate: Callable[[int], pd.DataFrame]
    formula: str
    options: dict[str, Any] = field(default_factory=dict)
    peer: str = "a tenth"

    def fit(self, data: pd.DataFrame) -> Any:
        related = {"random": {"id": ngmm.Pedigree(data)}} if "sire" in data else {}
        return ngmm.glmm(self.formula, data, progress=False, **self.options, **related)


def _panel(family: str, length: int | None, rows: int) -> pd.DataFrame:
    return draw.panel(family, rows // (length or rows), length or rows)


CASES = {
    "short-groups": Case(10**6, partial(_panel, "gaussian", 10), "y ~ x + ar1(t | g)"),
    "one-series": Case(200_000, partial(_panel, "gaussian", None), "y ~ x + ar1(t)"),
    "poisson-series": Case(
        200_000, partial(_panel, "poisson", None), "y ~ x + ar1(t)", {"family": "poisson"}
    ),
    "pedigree": Case(100_000, draw.herd, "y ~ x + (1 | id)", {"reml": True}),
    "mmrm": Case(
        10_000,
        lambda rows: draw.trial(rows // 10),
        MMRM,
        {"reml": True, "residual": "us(visit | patient)"},
        "mmrm",
    ),
    "poisson-ar1": Case(
        100_000,
        partial(_panel, "poisson", 10),
        "y ~ x + ar1(t | g)",
        {"family": "poisson"},
        "glmmTMB",
    ),
    **{
        f"{name}-field": Case(20_000, partial(draw.field, name), FIELD, {"family": name}, "gpboost")
        for name in ("binomial", "poisson")
    },
}


def measure(name: str, rows: int) -> dict:
    case = CASES[name]
    case.fit(case.simulate(QUICK_ROWS))  # the first call pays for imports
    fit, seconds = timed(case.fit, case.simulate(rows))
    found = fit.processes.iloc[:1].filter(["sd", "rho", "range"]).dropna(axis=1).to_dict("list")
    estimates = ", ".join(f"{key} {x:.3f}" for key, values in found.items() for x in values)
    return {"seconds": seconds, "peak GiB": peak_gib(), "estimates": estimates}


def apart(name: str, rows: int) -> dict:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, name, rows).result()


def peer_seconds(name: str, rows: int) -> float | None:
    case = CASES[name]
    if case.peer == "a tenth":
        return apart(name, rows // 10)["seconds"]
    if not (has_module if case.peer == "gpboost" else r.has_package)(case.peer):
        return None
    data = case.simulate(rows)
    if case.peer == "mmrm":
        return r.call("mmrm", data, f"{MMRM} + us(visit | patient)")["seconds"]
    if case.peer == "glmmTMB":
        return r.call("glmmTMB", data, "y ~ x + ar1(0 + factor(t) | g)", "poisson")["seconds"]
    arrays = (data[x].to_numpy() for x in (["east", "north"], "x", "y"))
    return timed(vecchia.fit, *arrays, case.options["family"])[1]


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("correlated", __doc__)
    parser.subset("--models", CASES, quick=["short-groups"])
    parser.add_argument("--alone", action="store_true", help="time nothing beside each fit")
    args = parser.read(argv)
    records = []
    for name in progress(args.models, "models"):
        case = CASES[name]
        ours = measure(name, QUICK_ROWS) if args.quick else apart(name, case.rows)
        theirs = None if args.quick or args.alone else peer_seconds(name, case.rows)
        ratio = theirs and ours["seconds"] / theirs
        records.append({"model": name, **ours, "beside": case.peer, "ratio": ratio})
    show("Correlated effects and residuals", pd.DataFrame(records), ".2f")
    return pd.DataFrame(records)


if __name__ == "__main__":
    run(main)
