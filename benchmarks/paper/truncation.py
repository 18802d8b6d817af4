"""Theorem 1, on the error of integrating over [-M, M]; and the error of each integration rule.

A repetition is one random group. The exact answers come from scipy's adaptive quadrature.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import ngmm
from benchmarks.grouped import draw_response
from benchmarks.harness import Options, progress, show, summarise
from benchmarks.paper.integrals import Group, ngmm_loglik
from benchmarks.paper.report import keep

# The family, the standard deviation, and the probit responses or a zero for each Gaussian row.
TAILS = {
    "Gaussian, 1 row": ("gaussian", 1.0, [0]),
    "Gaussian, 4 rows": ("gaussian", 1.0, [0, 0, 0, 0]),
    "probit, all ones": ("probit", 1.0, [1, 1, 1, 1]),
    "probit, mixed": ("probit", 1.0, [0, 1, 1, 1]),
}
LIMITS = np.arange(1, 7.01, 0.25)
FAR = 100.0
RESOLVED = 1e-11  # Smaller differences of two log-likelihoods are mostly rounding.

# The family, the standard deviation, the rows, and whether every response is 0.
SHAPES = {
    "5 binary rows": ("binomial", 1.0, 5, False),
    "1,000 counts": ("poisson", 1.0, 1000, False),
    "20 zeros, SD 4": ("binomial", 4.0, 20, True),
}
RULES = {
    "ODE on [-5, 5], RK4": lambda n: ngmm.ODE(steps=n, solver="rk4", bounds=(-5.0, 5.0)),
    "ODE, per-group bounds": lambda n: ngmm.ODE(steps=n),
    "Gauss-Hermite": lambda n: ngmm.Quadrature(nodes=n, adaptive=False),
    "adaptive Gauss-Hermite": lambda n: ngmm.Quadrature(nodes=n),
    "Laplace": lambda n: "laplace",
}
STEPS = [4, 8, 16, 32, 64]


def tail_group(case: str, seed: int) -> Group:
    family, sd, responses = TAILS[case]
    rng = np.random.default_rng(seed)
    fixed = rng.normal(0, 0.5, len(responses))
    y = rng.normal(fixed) if family == "gaussian" else np.array(responses)
    return Group(family, y, fixed, sd)


def truncation_errors(groups: list[Group], limits: np.ndarray, steps: int = 48) -> np.ndarray:
    """(limits, groups): what ngmm's ODE loses by stopping at each limit."""
    rules = [ngmm.ODE(steps=steps, solver="rk4", bounds=(-m, m)) for m in map(float, limits)]
    exact = np.array([group.loglik() for group in groups])
    return exact - np.array([ngmm_loglik(groups, rule) for rule in rules])


def fitted_exponent(limits: np.ndarray, errors: np.ndarray) -> float:
    """C in a fit of log(M error) = a + b M - C M², over the errors that are clear of rounding."""
    clear = (errors > RESOLVED) & (errors < 0.05)
    return -np.polyfit(
        limits[clear], np.log(limits * errors, where=clear, out=errors * 0)[clear], 2
    )[0]


def theorem(cases: list[str], repetitions: int, panels: np.ndarray) -> pd.DataFrame:
    records = []
    for case, panel in progress(zip(cases, panels, strict=True), "limits"):
        groups = [tail_group(case, seed) for seed in range(repetitions)]
        errors = truncation_errors(groups, LIMITS)
        for group, error in zip(groups, errors.T, strict=True):
            records += [
                (case, "exact C", group.exponent()),
                (case, "C fitted to ngmm's errors", fitted_exponent(LIMITS, error)),
                (
                    case,
                    f"-log(error) / M² at M = {FAR:g}",
                    -group.log_truncation_error(FAR) / FAR**2,
                ),
            ]
        draw_tail(panel, case, groups[0], errors[:, 0])
    return pd.DataFrame(records, columns=["case", "quantity", "value"])


def draw_tail(panel, case: str, group: Group, errors: np.ndarray) -> None:
    exact = np.exp([group.log_truncation_error(limit) for limit in LIMITS])
    clear = errors > RESOLVED
    rate = np.exp(-group.exponent() * LIMITS**2) / LIMITS
    panel.semilogy(LIMITS, [group.bound(limit) for limit in LIMITS], "k--", label="bound")
    panel.semilogy(LIMITS, rate * (exact / rate)[clear][-1], "C1:", label="exact rate")
    panel.semilogy(LIMITS, exact, "C0", label="scipy")
    panel.semilogy(LIMITS[clear], errors[clear], "C0o", markersize=4, label="ngmm")
    panel.set(title=case, xlabel="M", ylim=(1e-14, 10))


def shape_group(case: str, seed: int) -> Group:
    family, sd, rows, zeros = SHAPES[case]
    rng = np.random.default_rng(seed)
    fixed = rng.normal(0, 0.5, rows)
    y = np.zeros(rows) if zeros else draw_response(family, fixed + sd * rng.normal(), rng)
    return Group(family, y, fixed, sd)


def rules(cases: list[str], repetitions: int, panels: np.ndarray) -> pd.DataFrame:
    records = []
    for case, panel in progress(zip(cases, panels, strict=True), "steps"):
        groups = [shape_group(case, seed) for seed in range(repetitions)]
        exact = np.array([group.loglik() for group in groups])
        for name, rule in RULES.items():
            errors = np.abs([ngmm_loglik(groups, rule(steps)) - exact for steps in STEPS])
            digits = np.log10(errors.clip(min=1e-15))
            for steps, row in zip(STEPS, digits, strict=True):
                records += [(case, name, steps, value) for value in row]
            panel.loglog(STEPS, 10 ** digits.mean(axis=1), "o-", markersize=4, label=name)
        panel.set(title=case, xlabel="steps or nodes")
        panel.set_xticks(STEPS, map(str, STEPS))
        panel.minorticks_off()
    return pd.DataFrame(records, columns=["case", "rule", "steps", "value"])


def main(argv: list[str] | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    parser = Options("paper truncation", __doc__)
    parser.subset("--tails", TAILS, quick=["probit, mixed"])
    parser.subset("--shapes", SHAPES, quick=["5 binary rows"])
    parser.count("--repetitions", 10, quick=1)
    args = parser.read(argv)
    results = []
    for name, measure, cases in [("limits", theorem, args.tails), ("steps", rules, args.shapes)]:
        figure = Figure((10, 3.2), layout="constrained")
        panels = figure.subplots(1, len(cases), sharey=True, squeeze=False)[0]
        results.append(measure(cases, args.repetitions, panels))
        panels[0].set_ylabel("error in the log-likelihood")
        legend = panels[0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=5, frameon=False)
        keep(f"truncation-{name}", results[-1], figure, args.output)
    exponents, errors = results
    show("The exponent C of the truncation error", summarise(exponents, ["case"], ["quantity"]))
    table = summarise(errors, ["case", "rule"], ["steps"], digits=1)
    show("log10 of the absolute error, by steps or nodes", table)
    return exponents, errors
