"""Other covariances of the estimates than the likelihood's own."""

from itertools import compress

import numpy as np

from ngmm.fitting.cov_types.kenward_roger import kenward_roger
from ngmm.fitting.cov_types.robust import cluster_robust, outermost
from ngmm.fitting.degrees import Degrees, rests_on_one_cluster
from ngmm.fitting.estimate import LinearEstimate, Settings, Solution
from ngmm.fitting.objectives.reml import satterthwaite
from ngmm.fitting.source import Source
from ngmm.formula.data import labels


def refuse(source: Source, settings: Settings) -> None:
    """Before any time is spent on the fit."""
    if settings.cov_type == "kenward-roger" and not settings.reml:
        raise ValueError(
            "cov_type='kenward-roger' is for linear Gaussian models fitted with reml=True. Add "
            "that, or use cov_type='cluster'."
        )
    if settings.cov_type == "cluster":
        outermost(source)


def adjusted(
    source: Source, solution: Solution, settings: Settings
) -> tuple[Solution, Degrees | None]:
    """The solution with the covariance that was asked for, and its degrees of freedom."""
    if settings.cov_type == "cluster":
        return cluster_robust(source, solution, settings.method)
    if settings.cov_type == "kenward-roger":
        return kenward_roger(solution, source.sample)
    if settings.reml:
        return solution, satterthwaite(solution.model, source.sample, solution.params)
    return solution, None


def unmeasured_doubts(parts: dict[str, LinearEstimate]) -> list[str]:
    """A doubt, if some coefficients have no robust error because one cluster alone informs them."""
    names: list[str] = []
    for own in parts.values():
        if own.covariance is not None:
            lost = rests_on_one_cluster(own.degrees, np.eye(len(own.names)), own.covariance.numpy())
            names += compress(own.names, lost)
    doubt = (
        f"The estimates of {labels.show(names)} rest on a single cluster, so cov_type='cluster' "
        "cannot measure their noise. They, and any contrast that needs that cluster, have no "
        "standard error or test. Merge the rare level, or use cov_type='model'."
    )
    return [doubt] if names else []
