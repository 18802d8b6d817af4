"""Everything that follows from the posteriors of the random effects."""

from ngmm.prediction.conditioning import condition
from ngmm.prediction.forecaster import Forecaster
from ngmm.prediction.posterior import Posterior
from ngmm.prediction.posteriors import Posteriors
from ngmm.prediction.predictive import Predictive
from ngmm.prediction.stored import StoredPosteriors, merge

__all__ = [
    "Forecaster",
    "Posterior",
    "Posteriors",
    "Predictive",
    "StoredPosteriors",
    "condition",
    "merge",
]
