"""Everything that follows from the posteriors of the random effects, in three steps.

    effects/  ->  random_part/  ->  predictive/

`Forecaster` runs them on a user's data. The family is met in `effects/log_posterior.py`, for the
training rows, and in `predictive/response.py`, for new ones.
"""

from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.conditioning import condition, restore
from ngmm.prediction.effects.stored import StoredPosteriors, merge
from ngmm.prediction.forecaster import Forecaster
from ngmm.prediction.posterior import Posterior
from ngmm.prediction.predictive.distribution import Predictive

__all__ = [
    "Forecaster",
    "Posterior",
    "Posteriors",
    "Predictive",
    "StoredPosteriors",
    "condition",
    "merge",
    "restore",
]
