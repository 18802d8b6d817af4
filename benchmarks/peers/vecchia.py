"""GPBoost's Matérn field of smoothness 1.5, by its default Vecchia approximation."""

from typing import Any

import numpy as np

LIKELIHOODS = {"gaussian": "gaussian", "binomial": "bernoulli_logit", "poisson": "poisson"}


def fit(places: np.ndarray, inputs: np.ndarray, y: np.ndarray, family: str) -> Any:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=places,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        likelihood=LIKELIHOODS[family],
    )
    return model.fit(y=y.astype(float), X=np.c_[np.ones(len(y)), inputs])
