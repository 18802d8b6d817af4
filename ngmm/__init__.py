"""Neural generalized mixed-effects models."""

from typing import TYPE_CHECKING, Any

from ngmm import datasets, families
from ngmm.api import NGMM, glmm
from ngmm.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ngmm.families import (
    Bernoulli,
    Beta,
    BetaBinomial,
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    LogNormal,
    NegativeBinomial,
    Ordinal,
    Poisson,
    StudentT,
    Tweedie,
)
from ngmm.fitting.training import Training
from ngmm.likelihood.methods import ODE, Quadrature
from ngmm.marginal import marginal_loglik
from ngmm.priors.known import Known
from ngmm.priors.neighbours import Neighbours
from ngmm.priors.pedigree import Pedigree
from ngmm.results import NGMMResults, compare
from ngmm.storage import load
from ngmm.validation import cross_validate

if TYPE_CHECKING:
    from ngmm.proficiency import LatentResults, latent

__all__ = [
    "NGMM",
    "ODE",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "LogNormal",
    "Ordinal",
    "StudentT",
    "Tweedie",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Known",
    "Neighbours",
    "Pedigree",
    "LatentResults",
    "NGMMResults",
    "NegativeBinomial",
    "Poisson",
    "Quadrature",
    "Training",
    "compare",
    "cross_validate",
    "datasets",
    "families",
    "glmm",
    "latent",
    "load",
    "marginal_loglik",
]


def __getattr__(name: str) -> Any:
    """The latent model is loaded on first use, to keep `import ngmm` quick."""
    if name not in ("latent", "LatentResults"):
        raise AttributeError(f"module 'ngmm' has no attribute {name!r}")
    from ngmm import proficiency

    return getattr(proficiency, name)


def __dir__() -> list[str]:
    return sorted(__all__)
