"""What a fit was asked, and what it found."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ngmm.fitting.training import Training
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    reml: bool = False
    training: Training = field(default_factory=Training)
    seed: int = 0
    networks: Mapping[str, torch.nn.Module] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """What a trainer returns. An ensemble is one model, whose terms average their members."""

    model: Model
    params: Tensor  # (parameters,)
    covariance: Tensor | None  # of `params`; None where no valid one can be had
    loglik: float
    error: float  # of the integration
    method: str  # the integrator that ran
    trainer: str  # "newton", "gauss-newton" or "adam"
    converged: bool
    edf: float  # of everything
    network_edf: tuple[float, ...]  # of `layout.networks`, then of the networks in `layout.random`
    trace: dict[str, list[float]]  # each curve's label, and its loss a row at each step
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # each is also raised as a ConvergenceWarning


@dataclass(frozen=True)
class Satterthwaite:
    """Gives a contrast c the degrees of freedom 2 (c'Vc)^2 / g'Ag, where g_j = c' slopes[j] c."""

    slopes: Tensor  # (variance parameters, p, p) of V, the coefficients' covariance
    covariance: Tensor  # A, of the variance parameters


@dataclass(frozen=True)
class Estimate:
    """A solution, with its linear coefficients in the user's units.

    Each network is centred, and cleared of the linear columns built from its own inputs. What that
    takes from it goes to the coefficients, so they are not just the linear term's parameters.
    """

    solution: Solution
    settings: Settings
    names: tuple[str, ...]  # of the p coefficients that were not dropped as collinear
    coefficients: Tensor  # (p,)
    covariance: Tensor | None  # (p, p)
    satterthwaite: Satterthwaite | None  # under REML
    nobs: float  # rows, counted with their frequency weights
    singular: bool
