"""The user's data behind one interface, whatever library they came from."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import columns as plain
from ngmm.formula.data.columns import Column
from ngmm.formula.language.scanner import quote


@dataclass(frozen=True)
class _Unread:
    """A column still in the caller's container. It costs nothing until it is asked for."""

    source: Any
    key: Any
    index: pd.Index  # of the whole source
    rows: np.ndarray | None = None
    repeated: bool = False

    def read(self, name: str) -> Column:
        if self.repeated:
            raise DataError(f"The data have several columns named '{name}'. Rename or drop one.")
        values = self.source[self.key]
        check_aligned(f"Column '{name}'", values, self.index)
        column = _filled(name, values, len(self.index))
        return column if self.rows is None else plain.take(name, column, self.rows)

    def take(self, rows: np.ndarray) -> "_Unread":
        chosen = rows if self.rows is None else self.rows[rows]
        return _Unread(self.source, self.key, self.index, chosen, self.repeated)


class Table:
    """Named columns of equal length. Each is cleaned and copied when it is first read."""

    def __init__(self, index: pd.Index, columns: Mapping[str, Column | _Unread]) -> None:
        self._index = index
        self._columns = dict(columns)

    def __len__(self) -> int:
        return len(self._index)

    @property
    def index(self) -> pd.Index:
        return self._index

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def column(self, name: str) -> Column:
        """A copy of a column: a series on `index`, or a read-only array of images."""
        values = self.values(name)
        if isinstance(values, np.ndarray):
            view = values.view()
            view.flags.writeable = False
            return view
        return pd.Series(values.array, index=self._index, dtype=values.dtype, name=name, copy=True)

    def values(self, name: str) -> Column:
        """The stored column, indexed by position, for callers that will not change it."""
        if name not in self._columns:
            raise DataError(self._absent(name))
        column = self._columns[name]
        if isinstance(column, _Unread):
            column = self._columns[name] = column.read(name)
        return column

    def is_unordered(self, name: str) -> bool:
        """Whether the caller's column declares no order of its values. Reading forgets that."""
        column = self._columns.get(name)
        if not isinstance(column, _Unread) or column.repeated:
            return False
        values = column.source[column.key]
        kind = getattr(values, "dtype", getattr(values, "type", None))
        kind = getattr(kind, "pyarrow_dtype", kind)
        return not getattr(kind, "ordered", type(kind).__name__ == "Enum")

    def select(self, names: Iterable[str]) -> "Table":
        """These columns alone, read now, so that nothing refers to the caller's data."""
        return Table(self._index, {name: self.values(name) for name in names})

    def take(self, positions: Any) -> "Table":
        """The rows at these positions, in this slice, or where this mask is true."""
        rows = np.arange(len(self))[positions]
        taken = {
            name: column.take(rows)
            if isinstance(column, _Unread)
            else plain.take(name, column, rows)
            for name, column in self._columns.items()
        }
        return Table(self._index.take(rows), taken)

    def where(self, keep: np.ndarray) -> "Table":
        """As `take` with a mask, but without a copy when every row is kept."""
        return self if keep.all() else self.take(keep)

    def assign(self, values: Mapping[str, Any]) -> "Table":
        """A table with these columns added or replaced, each by a scalar or by position."""
        columns = dict(self._columns)
        for name, value in values.items():
            new, old = _filled(name, value, len(self)), columns.get(name)
            dtype = getattr(old, "dtype", None)
            if isinstance(dtype, pd.CategoricalDtype) and isinstance(new, pd.Series):
                codes = dtype.categories.get_indexer(pd.Index(new))
                if (codes >= 0).all():
                    new = pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
            columns[name] = new
        return Table(self._index, columns)

    def row(self, position: Any) -> str:
        """A row as messages name it."""
        return f"row {self._index[[int(position)]].tolist()[0]!r}"

    def _absent(self, name: str) -> str:
        folded = {_fold(column): column for column in self._columns}
        near = difflib.get_close_matches(_fold(name), folded, n=1, cutoff=0.7)
        longer = [c for c in self._columns if c.startswith(name) and quote(c) != c]
        if name in self._index.names:
            hint = "It is in the index: use data.reset_index()."
        elif near or longer:
            column = folded[near[0]] if near else longer[0]
            ticks = "" if quote(column) == column else f" In a formula, write {quote(column)}."
            hint = f"Did you mean {column!r}?{ticks}"
        else:
            shown = ", ".join(map(repr, self.columns[:12])) + (", ..." * (len(self._columns) > 12))
            hint = f"Add it to the data, whose columns are: {shown or 'none'}."
        return f"The data have no column '{name}'. {hint}"


def as_table(data: Any) -> Table:
    """Wrap a pandas or polars frame, an Arrow table or a mapping of columns."""
    if isinstance(data, Table):
        return data
    library, kind = type(data).__module__.partition(".")[0], type(data).__name__
    keys: list[Any]
    if isinstance(data, pd.DataFrame):
        source, keys, index = data.copy(deep=False), list(data.columns), data.index.copy(deep=True)
    elif isinstance(data, Mapping):
        source, keys, index = dict(data), list(data), _shared_index(data)  # type: ignore[assignment]
    elif library == "polars" and kind == "DataFrame":
        source, keys, index = data.clone(), data.columns, pd.RangeIndex(len(data))
    elif library == "pyarrow" and kind in ("Table", "RecordBatch"):
        stored_index = (data.schema.pandas_metadata or {}).get("index_columns", [])
        unnamed = [c for c in stored_index if str(c).startswith("__index_level_")]
        keys = [name for name in data.schema.names if name not in unnamed]
        source, index = data, pd.RangeIndex(len(data))
    else:
        remedies = {"LazyFrame": "Call .collect() first.", "Series": "For one row, use .iloc[[i]]."}
        remedy = remedies.get(kind, "Build one first, as with pd.DataFrame or pd.read_csv.")
        raise DataError(
            "The data must be a pandas or polars frame, an Arrow table or a mapping of columns, "
            f"not a {library}.{kind}. {remedy}"
        )
    counts = Counter(map(str, keys))
    return Table(index, {str(k): _Unread(source, k, index, None, counts[str(k)] > 1) for k in keys})


def check_aligned(what: str, values: Any, index: pd.Index) -> None:
    """A series could be matched by label or by position, so the two must agree."""
    is_indexed = isinstance(values, pd.Series | pd.DataFrame) and len(values) == len(index)
    if is_indexed and not values.index.equals(index):
        raise DataError(
            f"{what} is a series whose index differs from the data's. Reindex it to match "
            "rows by label, or pass .to_numpy() to match them by position."
        )


def _length(values: Any) -> int | None:
    if isinstance(values, str | bytes | Mapping | set) or getattr(values, "ndim", 1) == 0:
        return None
    return len(values) if hasattr(values, "__len__") else None


def _shared_index(data: Mapping[Any, Any]) -> pd.Index:
    lengths = Counter(n for n in map(_length, data.values()) if n is not None)
    rows = lengths.most_common(1)[0][0] if lengths else min(len(data), 1)
    for values in data.values():
        if isinstance(values, pd.Series) and len(values) == rows:
            return values.index.copy(deep=True)
    return pd.RangeIndex(rows)


def _filled(name: str, values: Any, rows: int) -> Column:
    """A clean column of this length; a scalar is repeated."""
    length = _length(values)
    if length is None:
        single = values.reshape(1) if isinstance(values, np.ndarray) else [values]
        return plain.take(name, plain.clean(name, single), np.zeros(rows, dtype=np.int64))
    if length != rows:
        raise DataError(
            f"'{name}' has {length:,} values, but the data have {rows:,} rows. Give one a row."
        )
    return plain.clean(name, values)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().strip("\ufeff").casefold()
