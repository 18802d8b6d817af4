"""Learn the encoding of a Dask frame from a few rows: at least one for every level and group."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ngmm.errors import DataError, FormulaError
from ngmm.formula import Encoder, Formula, Support, Table, as_table, learn, parse
from ngmm.formula.rows import usable_rows
from ngmm.formula.variables import learn_variable, present

_ORDINARY_ROWS = 2000  # over all partitions: they show what kind of values a column holds


def survey(
    formula: str, frame: Any, support: Support, sides: dict[str, Any], missing: str, client: Any
) -> Encoder:
    parsed = parse(formula)
    named = {name: value for name, value in sides.items() if value is not None}
    for name, value in named.items():
        if not isinstance(value, str):
            raise DataError(f"With a Dask frame, {name}= must name a column. Add it to the frame.")
    factors = list(dict.fromkeys(bar.key for bar in parsed.bars))
    if len(factors) > 1:
        raise FormulaError(
            f"On Dask a model can have one grouping factor, but this has {', '.join(factors)}. "
            "Keep one, or fit a pandas frame."
        )
    columns = list(dict.fromkeys([*parsed.columns, *named.values()]))
    as_table(frame._meta).select(columns)  # names a missing column before any work is done
    if parsed.has_dot:
        parsed = parsed.with_dot([name for name in frame.columns if name not in columns])
    else:
        frame = frame[columns]

    share = _ORDINARY_ROWS // frame.npartitions + 1
    inspect = dask.delayed(partial(_inspect, parsed, named, missing, share))
    tasks = [inspect(part) for part in frame.to_delayed()]
    samples, dropped = zip(*client.gather(client.compute(tasks)), strict=True)
    if not any(map(len, samples)):
        raise DataError("No row of the Dask frame is usable: each lacks a value or has no weight.")
    sample = concat([rows for rows in samples if len(rows)])
    encoder = learn(formula, sample, support, missing=missing, **named)[0]
    if encoder.stateful:
        raise FormulaError(
            f"{encoder.stateful[0]}() learns from all the rows, which no process holds on Dask. "
            "Compute it as a column of the frame, or use nn()."
        )
    note = [f"Dropped {sum(dropped):,} rows with missing values."] if sum(dropped) else []
    return replace(encoder, dropped=sum(dropped), notes=(*note, *encoder.notes))


def _inspect(
    formula: Formula, sides: dict[str, str], missing: str, share: int, part: pd.DataFrame
) -> tuple[pd.DataFrame, int]:
    """A partition's telling rows, and how many it drops."""
    table, rows, dropped = as_table(part), np.arange(0), len(part)
    # A partition may have no usable row. Any other fault is met again when it is encoded.
    with suppress(DataError):
        policy = "drop" if missing == "raise" else missing
        table, rows, dropped, _ = usable_rows(formula, table, sides, policy)
    if dropped and missing == "raise":
        usable_rows(formula, as_table(part), sides, missing)
    if not len(rows):
        return part.iloc[:0], dropped
    ordinary = np.linspace(0, len(rows) - 1, min(share, len(rows) // 10 + 1), dtype=np.int64)
    return part.iloc[rows[np.unique(np.r_[ordinary, _telling(formula, table)])]], dropped


def _telling(formula: Formula, table: Table) -> np.ndarray:
    """A row for each level, group and kind of hole, and the extremes of the response."""
    keys = []
    for expression in dict.fromkeys(x for p in formula.predictors for x in p.expressions()):
        known = present(expression, table)
        key = np.where(known, 0, -1)
        if known.any():
            part = table.select(expression.columns).where(known)
            if (variable := learn_variable(expression, part)).levels is not None:
                key[known] = variable.codes(part)[0]
        keys.append(key)
    for bar in formula.bars[:1]:
        codes = [learn_variable(x, table, as_labels=True).codes(table)[0] for x in bar.group]
        keys.append(np.column_stack(codes))
    found = [np.flatnonzero(~pd.DataFrame(key).duplicated()) for key in keys]
    for outcome in formula.outcomes:
        variable = learn_variable(outcome, table)
        values = variable.numbers(table) if variable.levels is None else variable.codes(table)[0]
        found.append(np.array([values.argmin(), values.argmax()]))
    return np.concatenate(found)
