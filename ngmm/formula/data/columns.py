"""Any column as one of a few plain types.

A clean column is an array of images, (rows, height, width, channels), or a series of float64,
int64, bool (the last two nullable if they have holes), dates, durations or categories. Text
becomes unordered categories, sorted; what the user declared categorical is marked as ordered.
Images with holes stay a series of objects until those rows are gone.
"""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ngmm.errors import DataError

Column: TypeAlias = pd.Series | np.ndarray
Kind = Literal["numeric", "categorical", "date", "image"]

_NUMBERS = ("floating", "decimal", "mixed-integer-float")


def clean(name: str, values: Any) -> Column:
    """A copy of the values that shares no writable memory with them."""
    values = _from_library(values)
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        values = values.tolist()
    if isinstance(values, np.ndarray):
        if values.ndim > 2:
            return _images(name, values.copy())
        if values.ndim == 2 and values.shape[1] != 1:
            raise DataError(
                f"Column '{name}' has shape {values.shape}. Give one value a row, or images of "
                "shape (rows, height, width) or (rows, height, width, channels)."
            )
        values = values.reshape(-1).astype(values.dtype.newbyteorder("="), copy=False)
    elif isinstance(values, Sequence):
        values = np.fromiter(values, dtype=object, count=len(values))
    if not isinstance(values, pd.Series):
        values = pd.Series(values, dtype=object if values.dtype == object else None, copy=False)
    return (
        pd.Series(_plain(name, values), copy=False)
        if not _has_arrays(values)
        else _stack(name, values)
    )


def _from_library(values: Any) -> Any:
    library = type(values).__module__.partition(".")[0]
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values, library = pd.array(values).__arrow_array__(), "pyarrow"  # type: ignore[attr-defined]
    if library == "pyarrow":
        return _from_arrow(values)
    if library == "polars":
        dtype = values.dtype
        if dtype.base_type().__name__ == "Enum":
            return pd.Categorical(values.to_list(), categories=dtype.categories.to_list())
        if dtype.base_type().__name__ == "Categorical":
            return pd.Categorical(values.to_list())
        if getattr(dtype, "time_zone", None):
            return pd.DatetimeIndex(values.to_numpy(), tz="UTC").tz_convert(dtype.time_zone)
        # numpy has no 128-bit integers, and holes would turn long identifiers into rounded floats.
        is_inexact = dtype.is_integer() and (values.null_count() or "128" in str(dtype))
        return values.to_list() if is_inexact else values.to_numpy()
    if library != "pandas" and not isinstance(values, np.ndarray | Sequence):
        return np.asarray(values)
    return values.to_numpy() if isinstance(values, pd.DataFrame) else values


def _from_arrow(values: Any) -> Any:
    if hasattr(values.type, "index_type"):
        chunks = getattr(values, "chunks", [values])
        entries = [pd.Index(_from_arrow(chunk.dictionary)) for chunk in chunks]
        # No categorical has a missing or repeated level: such a dictionary only saves space.
        if any(found.hasnans or found.has_duplicates for found in entries):
            plain = _from_arrow(values.cast(values.type.value_type))
            levels = entries[0].append(entries[1:]).dropna().unique()
            return pd.Categorical(plain, levels) if values.type.ordered else plain
    return values.to_pandas(integer_object_nulls=True)


def _plain(name: str, values: pd.Series) -> Any:
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return _plain(name, values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        labels = pd.Index(_plain(name, pd.Series(dtype.categories)))
        if isinstance(labels, pd.CategoricalIndex):
            labels = pd.Index(labels.tolist())
        merged, labels = labels.factorize()
        codes = np.append(merged, -1)[values.cat.codes.to_numpy()]
        return pd.Categorical.from_codes(codes, labels, ordered=True)
    if isinstance(dtype, pd.PeriodDtype):
        return values.dt.to_timestamp().array
    if dtype.kind == "f":
        return values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if dtype.kind in "iub":
        huge = dtype.kind == "u" and (values > np.iinfo(np.int64).max).any()
        full, holed = ("bool", "boolean") if dtype.kind == "b" else ("int64", "Int64")
        full, holed = ("uint64", "UInt64") if huge else (full, holed)
        return pd.array(values, dtype=holed) if values.hasnans else np.array(values, dtype=full)
    if dtype.kind in "mM":
        return values.array.copy()
    if dtype.kind == "c":
        raise DataError(f"Column '{name}' holds complex numbers. Take their real part or modulus.")
    return _from_objects(name, values)


def _from_objects(name: str, values: pd.Series) -> Any:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        raise DataError(
            f"Column '{name}' holds lists or other containers. Give one value a row."
        ) from None
    found = infer_dtype(distinct)
    if not len(distinct):
        return np.full(len(values), np.nan)
    if found in ("integer", "boolean"):
        typed = pd.array(distinct.tolist()) if max(abs(int(x)) for x in distinct) < 2**63 else None
        if typed is not None:
            return _plain(name, pd.Series(typed.take(codes, allow_fill=True)))
    elif found in _NUMBERS or (found != "string" and all(map(_is_number, distinct))):
        floats = np.array(distinct, dtype=np.float64)
        # Long identifiers, as databases give them in Decimals, would be rounded as floats.
        if 2**53 <= np.abs(floats).max() < 2**63 and all(x == int(x) for x in distinct):
            whole = pd.array(list(map(int, distinct)))
            return _plain(name, pd.Series(whole.take(codes, allow_fill=True)))
        return np.append(floats, np.nan)[codes]
    elif found in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        try:
            convert: Any = pd.to_timedelta if found.startswith("timedelta") else pd.to_datetime
            return convert(distinct).array.take(codes, allow_fill=True)
        except (ValueError, OverflowError) as error:
            raise DataError(
                f"The dates in column '{name}' cannot be read ({error}). Convert them with "
                "pd.to_datetime(..., utc=True)."
            ) from None
    text = pd.Index(distinct if found == "string" else [_as_text(x) for x in distinct])
    order, labels = text.factorize(sort=True)
    if labels.dtype != pd.Index([""]).dtype:
        labels = pd.Index(labels.tolist())
    return pd.Categorical.from_codes(np.append(order, -1)[codes], labels)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _has_arrays(values: pd.Series) -> bool:
    if values.dtype != object:
        return False
    first = next((x for x in values if not _is_hole(x)), None)
    if isinstance(first, list | np.ndarray) and len(first) and np.ndim(first) == 1:
        return np.ndim(first[0]) > 0
    return isinstance(first, list) and len(first) > 0 or getattr(first, "ndim", 0) > 1


def _is_hole(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and np.isnan(value))


def _dense(image: Any) -> np.ndarray:
    """Arrow gives nested lists as arrays of arrays."""
    array = np.array(image)
    return np.stack([_dense(x) for x in array]) if array.dtype == object and array.ndim else array


def _stack(name: str, values: pd.Series) -> Column:
    arrays = [None if _is_hole(x) else _dense(x) for x in values]
    forms = list(dict.fromkeys((x.shape, x.dtype.kind == "f") for x in arrays if x is not None))
    if len(forms) > 1:
        first, second = (f"{shape} {'floats' if real else 'integers'}" for shape, real in forms[:2])
        raise DataError(
            f"Column '{name}' holds images of different shapes or types: {first} and {second}. "
            "Resize and convert them to be alike."
        )
    if any(x is None for x in arrays):
        return pd.Series(np.fromiter(arrays, dtype=object, count=len(arrays)), dtype=object)
    return _images(name, np.array(arrays))


def _images(name: str, images: np.ndarray) -> np.ndarray:
    if images.ndim not in (3, 4) or images.dtype.kind not in "buif" or 0 in images.shape[1:]:
        raise DataError(
            f"Column '{name}' holds {images.dtype} arrays of shape {images.shape[1:]}. An image "
            "is numbers of shape (height, width) or (height, width, channels)."
        )
    if images.dtype not in (np.uint8, np.float32, np.float64):
        whole = images.dtype.kind in "ui" and images.size > 0
        fits_a_byte = whole and images.min() >= 0 and images.max() <= 255
        images = images.astype(np.uint8 if fits_a_byte else np.float32)
    return images if images.ndim == 4 else images[..., None]


def kind_of(column: Column) -> Kind:
    if isinstance(column, np.ndarray) or column.dtype == object:
        return "image"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    return "date" if column.dtype.kind in "mM" else "numeric"


def is_text(column: Column) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered


def holes(column: Column) -> np.ndarray:
    if isinstance(column, np.ndarray):
        return np.zeros(len(column), dtype=bool)
    return np.asarray(pd.isna(column.array))


def take(name: str, column: Column, rows: np.ndarray) -> Column:
    if isinstance(column, np.ndarray):
        return column[rows]
    taken = pd.Series(column.array.take(rows), dtype=column.dtype, copy=False)
    return _stack(name, taken) if _has_arrays(taken) else taken
