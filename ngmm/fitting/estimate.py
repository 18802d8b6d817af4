"""What a fit was asked, and what it found."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ngmm.fitting.degrees import Degrees
from ngmm.fitting.training import Training
from ngmm.likelihood.base import Integrator
from ngmm.likelihood.choice import check_method, integrator_named
from ngmm.likelihood.methods import Method
from ngmm.terms.enlargement import Enlargement
from ngmm.terms.model import Model


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    reml: bool = False
    training: Training = field(default_factory=Training)
    seed: int = 0
    networks: Mapping[str, torch.nn.Module] = field(default_factory=dict)
    cov_type: str = "model"

    def with_networks(self, networks: Mapping[str, torch.nn.Module]) -> "Settings":
        return replace(self, networks=dict(networks))

    def as_run(self, solution: "Solution") -> "Settings":
        """If several factors got Laplace's method, refits and posteriors must get it too.

        "auto" falls back on it, and meant it in the first release.
        """
        is_linked = len(solution.model.factors) > 1 or solution.model.is_correlated
        fell_back = solution.method == "laplace" and is_linked
        return replace(self, method="laplace") if self.method == "auto" and fell_back else self

    @classmethod
    def checked(
        cls,
        method: Any,
        reml: Any,
        training: Any,
        seed: Any,
        networks: Any,
        cov_type: Any = "model",
    ) -> "Settings":
        """From a user's arguments."""
        check_method(method)
        if reml not in (True, False):
            raise ValueError(f"reml must be True or False, not {reml!r}.")
        if not isinstance(training, Training | None):
            raise ValueError(f"training must be ngmm.Training(...), not {training!r}.")
        if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
            raise ValueError(f"seed must be a whole number, zero or more, not {seed!r}.")
        if not isinstance(cov_type, str) or cov_type not in ("model", "cluster", "kenward-roger"):
            raise ValueError(
                f"cov_type must be 'model', 'cluster' or 'kenward-roger', not {cov_type!r}."
            )
        networks = {} if networks is None else networks
        if not isinstance(networks, Mapping) or not all(
            isinstance(module, torch.nn.Module) for module in networks.values()
        ):
            raise ValueError("networks must map names to torch modules, as in {'mine': module}.")
        return cls(method, bool(reml), training or Training(), int(seed), dict(networks), cov_type)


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
    # Without `covariance`: that of the main formula's kept columns, NaN for those that have none.
    linear_covariance: Tensor | None = None

    @property
    def integrator(self) -> type[Integrator]:
        """The kind of integrator that ran, which says what it can do."""
        return integrator_named(self.method)


@dataclass(frozen=True)
class LinearEstimate:
    """Named coefficients in the user's units."""

    names: tuple[str, ...]
    coefficients: Tensor
    covariance: Tensor | None
    degrees: Degrees | None = None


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
    degrees: Degrees | None  # of freedom; None where tests are normal
    nobs: float  # rows, counted with their frequency weights
    singular: bool
    # Each further formula's coefficients, and under "thresholds" an ordinal response's.
    parts: dict[str, LinearEstimate] = field(default_factory=dict)
    enlargement: Enlargement | None = None  # it enters predictions, and nothing above

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", self.settings.as_run(self.solution))
