"""Values as nested JSON scalars and plain arrays, and back, with their types and no pickle."""

import datetime
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ngmm.formula.expression import Expression

Builders = Mapping[str, Callable[..., Any]]


def pack(value: Any) -> Any:
    """Anything but a scalar, list or array becomes {"type": name, "parts": arguments}."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"type": "float", "parts": [str(value)]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [pack(item) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value
    name, *parts = _parts(value)
    return {"type": name, "parts": pack(parts)}


def _parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Expression):
        return "Expression", value.source
    if is_dataclass(value):
        return type(value).__name__, *(getattr(value, field.name) for field in fields(value))
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", list(value), list(value.values())
    if isinstance(value, pd.RangeIndex):
        return "range", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.MultiIndex):
        return "multi", list(value.levels), list(map(np.asarray, value.codes)), list(value.names)
    if isinstance(value, pd.Index):
        return "index", _values(value), value.name
    if isinstance(value, pd.Series):
        return "series", _values(value)
    if isinstance(value, _Values):
        return tuple(value)
    if value is pd.NA or value is pd.NaT:
        return ("float", "nan")
    if isinstance(value, datetime.datetime | np.datetime64):
        return "timestamp", pd.Timestamp(value).isoformat()
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, np.ndarray):
        return "tuple", value.tolist()
    return "decimal" if isinstance(value, Decimal) else "text", str(value)


class _Values:
    """The contents of a series or an index, taken apart."""

    def __init__(self, *parts: Any) -> None:
        self.parts = parts

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)


def _values(values: Any) -> _Values:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        return _Values("categories", np.asarray(array.codes), dtype.categories, dtype.ordered)
    if isinstance(dtype, pd.PeriodDtype):
        return _Values("periods", array.asi8, array.freqstr)
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        zone = getattr(dtype, "tz", None)
        zone = None if zone is None else _zone_name(zone)
        return _Values("times", array.asi8, f"{dtype.kind}8[{array.unit}]", zone)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _Values("numbers", values.to_numpy())
    if dtype.kind in "biuf":
        filled = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _Values("nullable", filled, np.asarray(values.isna()))
    return _Values("objects", values.tolist(), dtype != object)


def _zone_name(zone: Any) -> str:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (str(zone) if isinstance(zone, datetime.timezone) else "UTC")


def _times(ticks: np.ndarray, dtype: str, zone: str | None) -> pd.Index:
    times: Any = pd.Index(ticks.view(dtype))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    array = pd.array(values)
    array[missing] = pd.NA
    return array


def _objects(items: list[Any], typed: bool) -> pd.Index:
    array = np.fromiter(items, dtype=object, count=len(items))
    return pd.Index(items, tupleize_cols=False) if typed else pd.Index(array, dtype=object)


_BUILDERS: Builders = {
    "float": float,
    "text": str,
    "decimal": Decimal,
    "tuple": tuple,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "interval": pd.Interval,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name),
    "series": lambda values: pd.Series(values, dtype=values.dtype),
    "categories": pd.Categorical.from_codes,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq),
    "times": _times,
    "numbers": np.asarray,
    "nullable": _nullable,
    "objects": _objects,
}


def unpack(value: Any, classes: Builders | None = None) -> Any:
    """Undo `pack`. Only the types above and those in `classes` can be built."""
    if isinstance(value, list):
        return [unpack(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    build = _BUILDERS.get(value["type"]) or (classes or {})[value["type"]]
    return build(*unpack(value["parts"], classes))


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report any fault in a stored state as one kind of error."""
    try:
        yield
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as e:
        raise ValueError(
            f"The stored {what} is damaged or of another version ({type(e).__name__}: {e}). "
            "Save the fit again."
        ) from e
