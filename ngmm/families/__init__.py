"""Response distributions. Each takes `link=` by name."""

from ngmm.families.base import Family
from ngmm.families.beta import Beta, BetaBinomial
from ngmm.families.continuous import Gamma, Gaussian, InverseGaussian
from ngmm.families.discrete import Binomial, Poisson
from ngmm.families.lognormal import LogNormal
from ngmm.families.negative_binomial import NegativeBinomial
from ngmm.families.ordinal import Ordinal
from ngmm.families.student import StudentT
from ngmm.families.tweedie import Tweedie

Bernoulli = Binomial

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "LogNormal",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "StudentT",
    "Tweedie",
]
