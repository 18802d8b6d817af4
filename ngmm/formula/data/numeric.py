"""Columns as finite floats, and the text that should have been numbers or dates."""

import re

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data.columns import Column, is_text
from ngmm.formula.data.labels import factorize, show
from ngmm.formula.data.table import Table
from ngmm.formula.language.scanner import quote

_UNIT = r"(?:[A-Z]{0,3}[$€£¥₹₩₽]|USD|EUR|GBP|CHF|AUD|CAD|JPY)"
_NUMBER = re.compile(
    rf"\s*[-+−(<>]?\s?{_UNIT}?\s?[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?(?:%|{_UNIT})?\)?\s*"
)
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?([-/.])\d\d?\2(\d{4}|\d\d))([ T]\d.*)?\s*")
_NO_VALUE = re.compile(r"\s*(n[./]?\s?[ad]\.?|nan|null|missing|#[\w/!?]+|[-–—.?*]*)\s*", re.I)
# More distinct values than this are measurements. Twelve lets months be labels.
_MOST_WHOLE_LABELS = 12
_MOST_MARKED_LABELS = 6  # with a decimal mark, a currency or a percent sign


def mistyped_text(name: str, column: Column) -> str | None:
    """A complaint, if a column of text is really many numbers or dates."""
    if isinstance(column, np.ndarray) or not is_text(column):
        return None
    distinct = factorize(column)[1]
    labels = distinct[:: max(1, len(distinct) // 1000)].tolist()
    dates = [x for x in labels if len(x) < 40 and _DATE.fullmatch(x)]
    if len(dates) > max(_MOST_WHOLE_LABELS, len(labels) / 2):
        return (
            f"Column '{name}' holds dates as text, such as {dates[0]!r}. Convert it with "
            f"pd.to_datetime, or write C({quote(name)}) if these are categories."
        )
    numbers = [x for x in labels if _looks_numeric(x)]
    marked = [x for x in numbers if not x.strip().lstrip("-").isdigit()]
    many = len(numbers) > _MOST_WHOLE_LABELS or len(marked) > _MOST_MARKED_LABELS
    # One "n.a." makes a reader take a whole column for text, however few its values.
    many |= len(numbers) > 2 and any(_NO_VALUE.fullmatch(x) for x in labels)
    if many and len(numbers) > len(labels) / 2:
        remedy = f"Convert it to numbers, or write C({quote(name)}) if these are categories."
        return f"Column '{name}' {_numbers_as_text(distinct)}. {remedy}"
    return None


def numeral_warnings(name: str, column: Column) -> list[str]:
    """A warning, if text with too few values to refuse may still have been meant as numbers."""
    if isinstance(column, np.ndarray) or not is_text(column):
        return []
    labels = factorize(column)[1]
    if len(labels) > 2 * _MOST_WHOLE_LABELS:
        return []
    numbers = sum(map(_looks_numeric, labels))
    if numbers <= _MOST_MARKED_LABELS or numbers < len(labels) - 1:
        return []
    return [
        f"Column '{name}' {_numbers_as_text(labels)}, and is read as {len(labels)} categories. "
        f"Convert it to numbers, or write C({quote(name)}) if categories are meant."
    ]


def _looks_numeric(label: str) -> bool:
    return len(label) < 40 and _NUMBER.fullmatch(label) is not None


def _numbers_as_text(labels: pd.Index) -> str:
    texts = [str(label) for label in labels.tolist()]
    number = next((x for x in texts[len(texts) // 2 :] + texts if _looks_numeric(x)), None)
    stray = next((x for x in texts if not _looks_numeric(x)), None)
    if number is None:
        return f"holds labels, such as {show(labels[:3])}"
    aside = "" if stray is None else f", and also {stray[:40]!r}"
    return f"holds numbers as text, such as {number!r}{aside}"


def not_numbers(name: str, column: Column) -> DataError:
    if isinstance(column, np.ndarray):
        return DataError(f"Column '{name}' holds images. They can only be an input of nn().")
    found = "holds dates" if column.dtype.kind in "mM" else _numbers_as_text(factorize(column)[1])
    return DataError(f"Column '{name}' {found}, but numbers are needed. Convert it to numbers.")


def as_floats(name: str, column: Column) -> np.ndarray:
    """Dates count days from 1970, and durations days. The result may share the column's memory."""
    if isinstance(column, np.ndarray):
        raise not_numbers(name, column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.categories.dtype.kind not in "biuf":
            raise not_numbers(name, column)
        return np.asarray(column, dtype=np.float64)
    if column.dtype.kind == "M":
        moments = column.dt.tz_convert(None) if column.dt.tz else column
        return (moments.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "D")
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), dtype=np.float64)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def require(good: np.ndarray, what: str, values: np.ndarray, table: Table, remedy: str) -> None:
    """Refuse the first row that is not good, naming it and its value."""
    if not good.all():
        place = np.unravel_index(np.argmin(good), good.shape)
        others = int((~good.reshape(len(good), -1).all(axis=1)).sum()) - 1
        more = f" (and {others:,} more)" if others else ""
        raise DataError(f"{what} is {values[place]:.12g} in {table.row(place[0])}{more}. {remedy}")
