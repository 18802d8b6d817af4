"""The parametric bootstrap."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.errors import ConvergenceWarning, DataError, warn
from ngmm.families.arguments import MAIN
from ngmm.fitting.coefficients import coefficients
from ngmm.fitting.estimate import Estimate
from ngmm.fitting.fit import fit as fit_source
from ngmm.fitting.linear.replicates import can_refit_together, refit_together
from ngmm.fitting.progress import Progress
from ngmm.fitting.source import LocalSource
from ngmm.formula import Design, Table
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import in_part
from ngmm.results.variances.parameters import variance_parameters
from ngmm.results.variances.wald import family_values

_ROWS_AT_ONCE = 50_000  # of the replicates that are refitted together


def bootstrap(fit: Fit, n: int, seed: int, progress: bool | str) -> pd.DataFrame:
    """Refit to n simulated responses, and return a row of estimates for each."""
    check_count("n", n, 1)
    table, design = _unfolded(fit)
    rows: list[dict[str, float]] = []
    reasons = []
    with Progress(progress) as bar:
        bar.stage("Bootstrap", n)
        seeds = np.random.default_rng(seed).integers(2**31, size=n).tolist()
        for estimate in _refits(fit, design, seeds):
            if isinstance(estimate, str):
                rows.append({})
                reasons.append(estimate)
            else:
                rows.append(_estimates(Fit.of(estimate, fit.encoder, table, design)))
            bar.advance()
    if reasons:
        warn(
            f"{len(reasons):,} of the {n:,} bootstrap fits failed, so their rows are NaN and the "
            f"others may spread too little. The first said: {reasons[0]}",
            ConvergenceWarning,
        )
    return pd.DataFrame(rows, pd.RangeIndex(n, name="replicate"), list(_estimates(fit)), float)


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def _refits(fit: Fit, design: Design, seeds: list[int]) -> Iterator[Estimate | str]:
    """Yield the fit to each seed's response, or else why it failed."""
    together = can_refit_together(fit.estimate, design)
    size = _ROWS_AT_ONCE // len(design) if together else 1
    for first in range(0, len(seeds), size):
        some = seeds[first : first + size]
        responses = np.concatenate([fit.forecaster.simulate_design(design, 1, x) for x in some])
        found = torch.full((len(some), 1), torch.nan)
        if together:
            with torch.no_grad():
                found = refit_together(fit.estimate, design, torch.tensor(responses).double())
        for y, params in zip(responses, found, strict=True):
            source = LocalSource(fit.model.layout, replace(design, y=y))
            yield _refit(fit, source) if params.isnan().any() else _moved(fit, source, params)


def _refit(fit: Fit, source: LocalSource) -> Estimate | str:
    settings = replace(fit.estimate.settings, cov_type="model")
    # A network that started from the truth would stay nearer to it than a real fit can.
    start = None if fit.is_neural else fit.solution
    try:
        estimate = fit_source(source, fit.model.family, settings, Progress(False), start=start)
    except DataError as error:
        return str(error)
    solution = estimate.solution
    return estimate if solution.converged else " ".join(solution.doubts) or "It did not converge."


def _moved(fit: Fit, source: LocalSource, params: torch.Tensor) -> Estimate:
    """Return the fit with other estimates. Its standard errors are not theirs, and are not read."""
    solution = replace(fit.solution, params=params)
    values = coefficients(source, solution)[MAIN].coefficients
    return replace(fit.estimate, solution=solution, coefficients=values)


def _unfolded(fit: Fit) -> tuple[Table, Design]:
    """Repeat each training row by its frequency weight, as every copy needs its own draw."""
    table, count = fit.require_table("bootstrap()"), fit.design.count
    if (count == 1).all():
        return table, fit.design
    if (count != np.round(count)).any():
        raise DataError(
            "freq_weights holds fractions, and a fraction of a row cannot be simulated. "
            "Fit with whole numbers to use bootstrap()."
        )
    rows = np.repeat(np.arange(len(table)), count.astype(np.int64))
    return table.take(rows), replace(fit.design.take(rows), count=np.ones(len(rows)))


def _estimates(fit: Fit) -> dict[str, float]:
    """Return the coefficients, the variance parameters and the family's own, by name."""
    found: dict[str, float] = {}
    layout = fit.model.layout
    for part in fit.model.part_slices:
        own = fit.view(part).coefficients
        found |= {in_part(name, part): x for name, x in zip(own.names, own.values, strict=True)}
    if layout.categories:
        found |= dict(zip(fit.thresholds.names, fit.thresholds.values, strict=True))
    found |= {x.label: x.estimate for x in variance_parameters(fit) if not x.is_residual}
    for name, value in family_values(fit, fit.solution.params).items():
        found[f"({name})" if name in found else name] = value
    return found
