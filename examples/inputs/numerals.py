"""Turn columns of text into numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Collection

import pandas as pd

_SPACING = re.compile(r"[\s'’]")
_UNITS = re.compile(r"[A-Z]{0,2}[$€£¥]|%$")
_PATTERN = r"[-+]?((\d+|[1-9]\d{{0,2}}(\{1}\d{{3}})+)(\{0}\d*)?|\{0}\d+)([eE][-+]?\d+)?"
_THOUSANDS = {".": ",", ",": "."}
_NUMBER = {mark: re.compile(_PATTERN.format(mark, other)) for mark, other in _THOUSANDS.items()}


def convert_numbers(cells: pd.DataFrame, labels: Collection[str]) -> pd.DataFrame:
    """Convert each column whose values are all numbers; `cells` is indexed by line number.

    A column such as 1,250 | 3,100 can be read both ways. It takes the decimal mark that the
    file's other columns prove, and is refused if they prove none.
    """
    readings = {name: _readings(cells[name].dropna()) for name in cells if name not in labels}
    proven = {mark for found in readings.values() if len(found) == 1 for mark in found}
    columns = dict(cells.items())
    for name, found in readings.items():
        if len(found) == 2 and found["."] != found[","]:
            if len(proven) != 1:
                value = next(v for v in found["."] if found["."][v] != found[","][v])
                raise ValueError(
                    f"{value!r} in column {name!r} may be {found['.'][value]:g} or "
                    f"{found[','][value]:g}. Save the column without thousands separators, "
                    "or with one more decimal place."
                )
            found = {mark: found[mark] for mark in proven}
        if found:
            columns[name] = cells[name].map(next(iter(found.values()))).astype(float)
    return pd.DataFrame(columns).infer_objects()


def _readings(column: pd.Series) -> dict[str, dict[str, float]]:
    """For each decimal mark under which the whole column is numbers, each text's value."""
    values = column.unique()
    parsed = {
        mark: {text: number for text in values if (number := _parse(text, mark)) is not None}
        for mark in _NUMBER
    }
    whole = {mark: found for mark, found in parsed.items() if len(found) == len(values)}
    best = max(parsed.values(), key=len)
    # A few labels such as 0, 1, 2, 3+ are categories; many numbers and some text is a slip.
    if not whole and len(best) > max(10, len(values) / 2):
        stray = column[~column.isin(list(best))]
        raise ValueError(
            f"line {stray.index[0]} has {stray.iloc[0]!r} in column {column.name!r}, among "
            f"numbers written like {next(iter(best))!r}. Correct it, or leave the cell empty."
        )
    return whole


def _parse(text: str, mark: str) -> float | None:
    text = _UNITS.sub("", _SPACING.sub("", text)).replace("−", "-")
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(text.replace(_THOUSANDS[mark], "").replace(mark, "."))
