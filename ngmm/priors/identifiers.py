"""Columns of labels that name the same individuals or areas, though their types may differ."""

from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError


def first_columns(frame: Any, count: int, what: str) -> pd.DataFrame:
    """The first columns of any table. `what` says what they should be."""
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = frame.to_pandas() if hasattr(frame, "to_pandas") else pd.DataFrame(frame)
        except (TypeError, ValueError, ImportError):
            raise DataError(f"{what}, not a {type(frame).__name__}.") from None
    if frame.shape[1] < count or not len(frame):
        raise DataError(f"{what}, but this has {len(frame):,} rows and {frame.shape[1]} columns.")
    return frame.iloc[:, :count]


def shared_codes(frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """(rows, columns) codes into the sorted labels of all the columns; -1 where there is none.

    Whole numbers are labels whatever their type, and are text if any other label is.
    """
    codes, found = pd.factorize(frame.astype(object).to_numpy().ravel())
    labels = [_plain(x) for x in found]
    if any(isinstance(x, str) for x in labels):
        labels = [None if x is None else str(x) for x in labels]
    merged, distinct = pd.factorize(np.array(labels, dtype=object), sort=True)
    return np.append(merged, -1)[codes].reshape(frame.shape), pd.Index(distinct.tolist())


def _plain(label: Any) -> Any:
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return int(label)
    return None if isinstance(label, str) and not label.strip() else label
