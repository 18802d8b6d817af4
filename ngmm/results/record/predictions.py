"""Predictions and residuals as users see them."""

from typing import Any

import numpy as np
import pandas as pd

from ngmm.results.record.fit import Fit


def predict(
    fit: Fit,
    data: Any,
    which: str = "mean",
    effects: str = "posterior",
    offset: Any = None,
    exposure: Any = None,
) -> Any:
    """Predict each row. An ordinal model's linear predictor has no intercept."""
    found = fit.forecaster.predict(data, which, effects, offset=offset, exposure=exposure)
    return found - fit.hidden_intercept if which == "linear" else found


def residuals(fit: Fit, data: Any, y: np.ndarray) -> pd.Series:
    """Return the encoded responses `y` of these rows, less their fitted means."""
    from ngmm.prediction.predictive.categories import category_scores

    mean = predict(fit, data)
    if (categories := fit.encoder.categories) is not None:
        scores = category_scores(categories)
        y, mean = scores[y.astype(np.int64)], mean @ scores
    return (y - mean).rename(None)
