"""Bias and coverage under processes in time, on simulated panels of 8 rows a group.

Binary responses have an AR(1) effect of sd 2, where Laplace's approximation is poor. Forecasts are
of each group's last two rows. Serial noise has a linear truth, so a curve would be invented.
"""

import warnings

import pandas as pd

import ngmm
from benchmarks.dependent_data import panel
from benchmarks.harness import Options, progress, run, show, summarise

FORMULA = "y ~ x + ar1(t | g)"
LENGTH = 8
_CURVED = 0.5  # degrees of freedom beyond the three slopes


def binary(groups: int, seed: int) -> dict[str, float]:
    data, found = panel("binomial", groups, LENGTH, sd=2.0, seed=seed), {}
    for name, method in {"ngmm": "auto", "Laplace": "laplace"}.items():
        fit = ngmm.glmm(FORMULA, data, "binomial", method=method)
        found[f"{name}: intercept / truth"] = fit.params["Intercept"] / 0.5
        found[f"{name}: slope / truth"] = fit.params["x"]
        found[f"{name}: sd / truth"] = fit.processes["sd"].iloc[0] / 2
        found[f"{name}: slope's 95% interval covers"] = _covers(fit, "x", 1.0)
    return found


def forecast(groups: int, seed: int) -> dict[str, float]:
    data, found = panel("gaussian", groups, LENGTH + 2, seed=seed), {}
    past, future = data[data.t < LENGTH], data[data.t >= LENGTH]
    for kind in ("ar1", "matern"):
        fit = ngmm.glmm(f"y ~ x + {kind}(t | g)", past)
        lower, upper = fit.predictive(future).interval(0.9).to_numpy().T
        found[f"{kind}: 90% interval covers"] = future.y.between(lower, upper).mean()
    return found


def serial(groups: int, seed: int) -> dict[str, float]:
    data = panel("gaussian", groups // 5, LENGTH, sd=2.0, seed=seed)
    data = data.assign(arm=data.g % 2, y=data.y + data.t / 4)
    fit = ngmm.glmm("y ~ x + arm + nn(t) + ar1(t | g)", data)
    return {
        "slope's 95% interval covers": _covers(fit, "x", 1.0),
        "arm's 95% interval covers": _covers(fit, "arm", 0.0),
        "a curve is found": float(fit.df_model > 3 + _CURVED),
    }


def _covers(fit, name: str, truth: float) -> float:
    lower, upper = fit.conf_int().loc[name]
    return float(lower <= truth <= upper)


STUDIES = {"binary": binary, "forecast": forecast, "serial": serial}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("forecasts", __doc__)
    parser.subset("--studies", STUDIES, quick=["forecast"])
    parser.count("--groups", 300, quick=40)
    parser.count("--runs", 100, quick=1)
    args = parser.read(argv)
    jobs = [(name, seed) for name in args.studies for seed in range(args.runs)]
    with warnings.catch_warnings(action="ignore", category=ngmm.ConvergenceWarning):
        records = pd.DataFrame(
            {"study": name, "measure": measure, "column": "mean", "value": value}
            for name, seed in progress(jobs, "runs")
            for measure, value in STUDIES[name](args.groups, seed).items()
        )
    show(f"Means of {args.runs} runs", summarise(records, ["study", "measure"], ["column"]))
    return records


if __name__ == "__main__":
    run(main)
