"""Read a delimited text file, whether it is as published or a spreadsheet saved it again."""

import codecs
import csv
import gzip
import io
import re
import sys
import unicodedata
import zlib
from collections.abc import Collection, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from .numerals import convert_numbers

MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}
TITLE_LINES = 50
TOTALS = {"total", "totals", "grand total", "sum", "average"}
# The UTF-32 marks come first because the little-endian one begins with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class InputError(ValueError):
    """A file that cannot be read without guessing. The message says what to do."""


def require_file(path: str | Path | None, origin: str) -> Path:
    """The path, if something is there; otherwise an error that says where to get the data."""
    if path is None:
        raise InputError(f"Give the data with --data PATH. {origin}")
    if not Path(path).exists():
        raise InputError(f"{path} does not exist. {origin}")
    return Path(path)


def refuse(bad: pd.Series, problem: str) -> None:
    """Stop at the first of these cells from `read_table`, if there is one."""
    if len(bad):
        raise InputError(f"Line {bad.index[0]}: {bad.iloc[0]!r} in column {bad.name!r} {problem}.")


def read_table(
    path: str | Path,
    required: Sequence[str],
    optional: Sequence[str] | None = None,
    labels: Collection[str] = (),
) -> pd.DataFrame:
    """The file's rows, indexed by line number, with numbers as floats and the rest as text.

    The header is the first line that holds every `required` name, in any case. With `optional`,
    columns in neither list are left out. Columns in `labels` stay text even if they are digits.
    """
    try:
        text = _decode(_unpack(Path(path)), path)
        cells = _split(text, required, optional)
        return convert_numbers(cells, labels)
    except (OSError, EOFError, zlib.error, csv.Error, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error


def _unpack(path: Path) -> bytes:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or a zip archive. Save the sheet as CSV.")
    return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw


def _decode(raw: bytes, path: str | Path) -> str:
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        print(f"{path} is not UTF-8; reading it as Windows-1252.", file=sys.stderr)
        text = raw.decode("cp1252")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")


def _key(name: str) -> str:
    """The same for `room_type`, `Room Type` and R's `room.type`."""
    return re.sub(r"[\s._-]+", "_", name.strip().casefold())


def _rows(text: str, delimiter: str):
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, required: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the number of records above the header."""
    lacking = list(required)
    for delimiter in ",;\t|":
        for above, row in enumerate(islice(_rows(text[:1_000_000], delimiter), TITLE_LINES)):
            names = set(map(_key, row))
            absent = [name for name in required if _key(name) not in names]
            if not absent:
                return delimiter, above
            lacking = min(lacking, absent, key=len)
    raise ValueError(
        f"none of its first {TITLE_LINES} lines is a header with {', '.join(map(repr, lacking))}. "
        "Check that it is the right file, with commas, semicolons or tabs between the columns."
    )


def _split(text: str, required: Sequence[str], optional: Sequence[str] | None) -> pd.DataFrame:
    delimiter, above = _find_header(text, required)
    reader = _rows(text, delimiter)
    header = [cell.strip() for cell in next(islice(reader, above, None))]
    width = max(place for place, name in enumerate(header) if name) + 1
    spelling = {_key(name): name for name in [*required, *(optional or ())]}
    columns: dict[str, int] = {}
    for place, cell in enumerate(header):
        name = spelling.get(_key(cell), cell if optional is None else "")
        if name in columns:
            raise ValueError(f"two columns are named {name!r}. Remove or rename one.")
        if name:
            columns[name] = place

    records = {}
    for row in reader:
        row = [cell.strip() for cell in row]
        if not any(row) or row == header:
            continue
        if len(row) < width or any(row[len(header) :]):
            raise ValueError(
                f"line {reader.line_num} has {len(row)} fields where the header has {width}. "
                f"Remove it if it is a note; put quotes round any value that holds {delimiter!r}."
            )
        if next(filter(None, row)).casefold().rstrip(":") in TOTALS:
            raise ValueError(f"line {reader.line_num} is a row of totals. Remove it.")
        cells = (row[place] for place in columns.values())
        records[reader.line_num] = [None if c.casefold() in MISSING else c for c in cells]
    if not records:
        raise ValueError("it has no rows below the header.")
    return pd.DataFrame(list(records.values()), list(records), list(columns), dtype=object)
