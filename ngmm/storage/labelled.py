"""pandas objects and their labels, taken apart into plain values and arrays, and built again."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngmm.storage import zones


class Parts(NamedTuple):
    """A stored type, and the arguments of its builder."""

    name: str
    fields: dict[str, Any]


def take_apart(value: pd.Index | pd.Series | pd.DataFrame) -> Parts:
    if isinstance(value, pd.DataFrame):
        values = [_values(column) for _, column in value.items()]
        return Parts("frame", {"values": values, "index": value.index, "columns": value.columns})
    if isinstance(value, pd.MultiIndex):
        levels, codes = list(value.levels), list(map(np.asarray, value.codes))
        return Parts("multi-index", {"levels": levels, "codes": codes, "names": list(value.names)})
    name = _label(value.name)
    if isinstance(value, pd.Series):
        return Parts("series", {"values": _values(value), "index": value.index, "name": name})
    if isinstance(value, pd.RangeIndex):
        ends = {"start": value.start, "stop": value.stop, "step": value.step}
        return Parts("range", {**ends, "name": name})
    return Parts("index", {"values": _values(value), "name": name})


def take_label_apart(label: datetime.date | datetime.timedelta | pd.Interval) -> Parts:
    if isinstance(label, pd.Interval):
        return Parts("interval", {"left": label.left, "right": label.right, "closed": label.closed})
    if isinstance(label, datetime.datetime | datetime.timedelta):
        return Parts("time", {"values": _values(pd.Index([label]))})
    return Parts("date", {"text": label.isoformat()})


def _values(values: pd.Index | pd.Series) -> Any:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, pd.CategoricalDtype):
        codes, labels = np.asarray(array.codes), dtype.categories
        return Parts("categories", {"codes": codes, "labels": labels, "ordered": dtype.ordered})
    if isinstance(dtype, pd.PeriodDtype):
        return Parts("periods", {"ordinals": array.asi8, "frequency": array.freqstr})
    if dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype):
        unit = f"{dtype.kind}8[{array.unit}]"
        zone = zones.describe(pd.DatetimeIndex(array)) if dtype.kind == "M" else None
        return Parts("times", {"ticks": array.asi8, "unit": unit, "zone": zone})
    if dtype.kind in "biuf" and not hasattr(dtype, "numpy_dtype"):
        return np.asarray(array)
    if dtype.kind in "biuf":
        filled = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return Parts("nullable", {"values": filled, "missing": np.asarray(values.isna())})
    typed = not pd.api.types.is_object_dtype(dtype)
    return Parts("labels", {"items": list(map(_label, values.tolist())), "typed": typed})


def _label(label: Any) -> Any:
    """Any object can label a row. One of a type that the format lacks is kept as its text."""
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    numbers = (int, float, Decimal, np.integer, np.floating, np.bool_)
    known = (str, *numbers, datetime.date, datetime.timedelta, pd.Interval)
    return label if isinstance(label, known) else str(label)


def _times(ticks: np.ndarray, unit: str, zone: Any) -> pd.Index:
    if np.dtype(unit).kind not in "mM":
        raise ValueError(f"{unit} is no unit of time")
    times = pd.Index(ticks.view(unit))
    return times if zone is None else times.tz_localize("UTC").tz_convert(zones.restore(zone))


def _nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    array = pd.array(values)
    array[missing] = pd.NA
    return array


def _labels(items: list[Any], typed: bool) -> pd.Index:
    if typed:
        return pd.Index(items, tupleize_cols=False)
    return pd.Index(np.fromiter(items, dtype=object, count=len(items)), dtype=object)


def _series(values: Any, index: pd.Index, name: Any = None) -> pd.Series:
    return pd.Series(values, dtype=values.dtype, name=name).set_axis(index)


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({i: _series(column, rows) for i, column in enumerate(values)}, index=rows)
    return frame.set_axis(index).set_axis(columns, axis=1)


BUILDERS: dict[str, Callable[..., Any]] = {
    "frame": _frame,
    "series": _series,
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi-index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "categories": lambda codes, labels, ordered: pd.Categorical.from_codes(codes, labels, ordered),
    "periods": lambda ordinals, frequency: pd.PeriodIndex.from_ordinals(ordinals, freq=frequency),
    "times": _times,
    "nullable": _nullable,
    "labels": _labels,
    "time": lambda values: values[0],
    "date": lambda text: datetime.date.fromisoformat(text),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
}
