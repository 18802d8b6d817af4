"""An ordinal response in the user's terms. Inside, it is a category's place from 0."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.prediction.predictive.rows import PredictiveRows


def category_scores(categories: pd.Index) -> np.ndarray:
    """The categories themselves if they are numbers, and else their places."""
    is_numeric = categories.dtype.kind in "biuf"
    return np.array(categories if is_numeric else range(len(categories)), dtype=np.float64)


def category_moments(predictive: PredictiveRows, categories: pd.Index) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each row's score."""
    chances, scores = predictive.probabilities(), torch.from_numpy(category_scores(categories))
    mean = scores @ chances
    return mean, ((scores[:, None] - mean).square() * chances).sum(dim=0)


def as_labels(places: np.ndarray, categories: pd.Index | None) -> np.ndarray:
    """NaN stays NaN. Any other kind of response, with no categories, stays as it is."""
    if categories is None:
        return places
    kind = np.float64 if categories.dtype.kind in "biuf" else object
    labels = np.array([*categories, np.nan], dtype=kind)
    return labels[np.nan_to_num(places, nan=-1).astype(np.int64)]
