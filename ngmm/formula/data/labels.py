"""The levels of a column, and how new labels are matched to them."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, DataWarning, warn

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ t]\d\d:\d\d.*)?")
EXACT_FLOATS = 2**53


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes (-1 if missing) and the labels in use, in categorical or else sorted order."""
    if isinstance(column.array, pd.Categorical):
        codes, labels = column.array.codes.astype(np.int64), column.array.categories
        used = np.bincount(codes + 1, minlength=len(labels) + 1)[1:] > 0
        if used.all():
            return codes, labels
        return np.append(np.cumsum(used) - 1, -1)[codes], labels[used]
    codes, labels = pd.factorize(column, sort=True)
    plain = getattr(labels.dtype, "numpy_dtype", None)
    return codes.astype(np.int64, copy=False), labels if plain is None else labels.astype(plain)


def whole_if_possible(labels: pd.Index) -> pd.Index:
    """Integers turn into floats when a column has holes; turn them back."""
    if labels.dtype.kind == "f":
        values = labels.to_numpy()
        if (np.abs(values) < EXACT_FLOATS).all() and (values == np.round(values)).all():
            return labels.astype(np.int64)
    return labels


def show(labels: Any, most: int = 5) -> str:
    """The first few labels, for a message."""
    shown = [
        x if isinstance(x, int | float) else str(x)[:40] for x in pd.Index(labels[:most]).tolist()
    ]
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, shown)) + more


def lookalikes(name: str, labels: pd.Index) -> list[str]:
    """Warnings, if two labels differ only in case or spaces, or one looks like a missing value."""
    if _type(labels) != "text":
        return []
    spellings: dict[str, list[str]] = {}
    for label in labels.tolist():
        spellings.setdefault(_fold(label), []).append(label)
    warnings = []
    if pair := next((alike for alike in spellings.values() if len(alike) > 1), None):
        warnings.append(
            f"'{name}' has labels that differ only in case or spaces, such as {pair[0]!r} and "
            f"{pair[1]!r}. They are kept apart; if they mean the same, clean the column."
        )
    # Arrow reads an empty cell as "", and astype(str) can turn a hole into "nan".
    if blank := spellings.get("") or next(([x] for x in ("nan", "<NA>") if x in labels), None):
        warnings.append(
            f"'{name}' has the label {blank[0]!r}, which counts as a level like any other. If it "
            "means that the value is missing, replace it with None."
        )
    return warnings


def match(name: str, known: pd.Index, new: pd.Index) -> np.ndarray:
    """The position of each distinct new label among the known ones, or -1."""
    types = {_type(known), _type(new)}
    if len(types) == 1:
        positions = known.get_indexer(new)
        if types == {"text"} and (positions < 0).any():
            _warn_if_near(name, known, new[positions < 0])
        return positions
    for side in (known, new):
        if _type(side) == "float" and (np.abs(side.to_numpy()) >= EXACT_FLOATS).any():
            raise DataError(
                f"'{name}' holds labels as floats too large to be exact, such as {side.max()}, "
                "so they cannot be matched. Read the column as text or Int64, at fit and now."
            )
    if types == {"float", "integer"}:
        return known.get_indexer(new)
    if types & {"date", "zoned date"} and types - {"date", "text"} and len(known) and len(new):
        raise DataError(
            f"'{name}' had labels such as {show(known[:1])} at fit, but now has {show(new[:1])}. "
            "Convert the column to the type, and time zone, that it had."
        )
    return _match_by_meaning(name, known, new)


def _match_by_meaning(name: str, known: pd.Index, new: pd.Index) -> np.ndarray:
    candidates: dict[Any, list[int]] = {}
    for position, label in enumerate(known.tolist()):
        candidates.setdefault(_meaning(label), []).append(position)
    positions = np.full(len(new), -1)
    claimed: dict[int, Any] = {}
    for i, label in enumerate(new.tolist()):
        found = candidates.get(_meaning(label), [])
        if len(found) > 1 or (found and claimed.setdefault(found[0], label) != label):
            rivals = known[found] if len(found) > 1 else [claimed[found[0]], label]
            raise DataError(
                f"The label {label!r} of '{name}' is ambiguous: the column's type differs from "
                f"that at fit, and {show(rivals)} would be the same. Give it the type it had."
            )
        positions[i] = found[0] if found else -1
    return positions


def _warn_if_near(name: str, known: pd.Index, unseen: pd.Index) -> None:
    meanings = {_meaning(label): label for label in known.tolist()}
    for label in unseen.tolist():
        if (near := meanings.get(_meaning(label))) is not None:
            warn(
                f"The label {label!r} of '{name}' was not seen at fit, though {near!r} was. They "
                "are kept apart; if they mean the same, spell them alike.",
                DataWarning,
            )
            return


def _type(labels: pd.Index) -> str:
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        return "zoned date"
    names = {"f": "float", "i": "integer", "u": "unsigned", "b": "bool", "M": "date", "m": "time"}
    return names.get(labels.dtype.kind, "text")


def _fold(label: str) -> str:
    return " ".join(label.split()).casefold()


def _meaning(label: Any) -> Any:
    """One key for 7, 7.0 and "7", and one for a date and its ISO text."""
    text = _fold(str(label))
    text = {"true": "1", "false": "0"}.get(text, text)
    if _NUMBER.fullmatch(text):
        return Decimal(text)
    if _DATE.fullmatch(text):
        try:
            return pd.Timestamp(text.upper())
        except ValueError:
            return text
    return text
