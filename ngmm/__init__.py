"""Neural generalized mixed-effects models."""

from ngmm import datasets, families
from ngmm.api import NGMM, glmm
from ngmm.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from ngmm.families import (
    Bernoulli,
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
)
from ngmm.fitting.training import Training
from ngmm.likelihood.methods import ODE, Quadrature
from ngmm.marginal import marginal_loglik
from ngmm.proficiency import LatentResults, latent
from ngmm.results import NGMMResults, compare, cross_validate
from ngmm.storage import load

__all__ = [
    "NGMM",
    "ODE",
    "Bernoulli",
    "Binomial",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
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
