"""Response distributions. Each takes `link=` by name."""

from ngmm.families.base import Family
from ngmm.families.continuous import Gamma, Gaussian, InverseGaussian
from ngmm.families.discrete import Binomial, NegativeBinomial, Poisson

Bernoulli = Binomial

__all__ = [
    "Bernoulli",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "NegativeBinomial",
    "Poisson",
]
