"""Natural cubic splines in the basis that R's `ns` documents, so that coefficients agree."""

from typing import Any

import numpy as np
import pandas as pd


def natural_spline(
    x: np.ndarray, df: int | None = None, knots: Any = None, *, _state: dict[str, Any]
) -> pd.DataFrame:
    """B-splines without the first, turned so that their second derivatives vanish at the ends."""
    from scipy.interpolate import BSpline

    if not _state:
        inner = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)[1:-1]) if knots is None else knots
        places = np.r_[x.min(), np.sort(np.atleast_1d(inner)), x.max()]
        if (np.diff(places) <= 0).any():
            raise ValueError("its knots must differ and lie inside the data. Use a smaller df")
        _state["knots"] = places.tolist()
    low, *_, high = places = _state["knots"]
    splines = BSpline(np.r_[[low] * 3, places, [high] * 3], np.eye(len(places) + 2)[:, 1:], 3)
    inside = x.clip(low, high)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    free = np.linalg.qr(splines([low, high], 2).T, mode="complete").Q[:, 2:]
    return pd.DataFrame(basis @ free, columns=range(1, free.shape[1] + 1))
