"""Learn the encoding of a Dask frame from a few rows: at least one for every level and group."""

from dataclasses import replace
from functools import partial, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from operator import add
from typing import Any

import dask
import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula import Encoder, Formula, Support, Table, as_table, learn
from ngmm.formula.encodings.group_means import GroupMean
from ngmm.formula.encodings.ordinal import MOST_CATEGORIES
from ngmm.formula.language.dots import expand_dots
from ngmm.formula.language.rewriting import dot_places
from ngmm.formula.language.scanner import scan
from ngmm.formula.rows import RowCounts, usable_rows
from ngmm.formula.values.variables import learn_variable, present

_ORDINARY_ROWS = 2000  # over all partitions: they show what kind of values a column holds


def survey(
    formula: str,
    frame: Any,
    support: Support,
    sides: dict[str, Any],
    parts: dict[str, str],
    missing: str,
    client: Any,
) -> Encoder:
    parsed = expand_dots(formula, parts, map(str, frame.columns), sides.values()).formula
    named = {name: value for name, value in sides.items() if value is not None}
    for name, value in named.items():
        if not isinstance(value, str):
            raise DataError(f"With a Dask frame, {name}= must name a column. Add it to the frame.")
    factors = list(parsed.groups)
    if len(factors) > 1:
        raise FormulaError(
            f"On Dask a model can have one grouping factor, but this has {', '.join(factors)}. "
            "Keep one, or fit a pandas frame."
        )
    if whole := [bar.label for bar in parsed.all_bars if not bar.group]:
        raise FormulaError(
            f"{whole[0]} ties all the rows together, so Dask cannot share them out. Give it "
            "groups, as in matern(x, y | year), or fit a pandas frame."
        )
    columns = list(dict.fromkeys([*parsed.columns, *named.values()]))
    as_table(frame._meta).select(columns)  # names a missing column before any work is done
    if not any(dot_places(scan(text), in_calls=True) for text in (formula, *parts.values())):
        frame = select(frame, columns)

    share = _ORDINARY_ROWS // frame.npartitions + 1
    inspect = dask.delayed(partial(_inspect, parsed, named, missing, share))
    tasks = [inspect(part) for part in frame.to_delayed()]
    samples, each = zip(*client.gather(client.compute(tasks)), strict=True)
    counts: RowCounts = reduce(add, each)
    counts.check(parsed, missing)
    encoder = learn(formula, _stack(samples), support, missing=missing, **named, **parts)[0]
    if encoder.stateful:
        raise FormulaError(
            f"{encoder.stateful[0]}() learns from all the rows, which no process holds on Dask. "
            "Compute it as a column of the frame, or use nn()."
        )
    if encoder.plan.means:
        encoder = _with_whole_means(encoder, frame, client)
    return replace(encoder, dropped=counts.missing, notes=(*counts.notes(), *encoder.notes))


def _with_whole_means(encoder: Encoder, frame: Any, client: Any) -> Encoder:
    """Return the encoder with each group's means over all its rows, and not the sample's."""
    tasks = [dask.delayed(partial(_totals, encoder))(part) for part in frame.to_delayed()]
    totals = zip(*client.gather(client.compute(tasks)), strict=True)
    means = tuple(
        x.with_totals(reduce(add, t)) for x, t in zip(encoder.plan.means, totals, strict=True)
    )
    return replace(encoder, plan=replace(encoder.plan, means=means))


def _totals(encoder: Encoder, part: pd.DataFrame) -> list[np.ndarray]:
    plan, formula = encoder.plan, encoder.parsed().with_dot(list(encoder.plan.dot))
    table = usable_rows(formula, as_table(part), plan.arguments, plan.missing)[0]
    return [mean.totals(table, plan.arguments.get("freq_weights")) for mean in plan.means]


def with_new_means(encoder: Encoder, frame: Any) -> Encoder:
    """Return an encoder that knows the means of a frame's new groups, across its partitions."""
    means, counted = [], encoder.plan.arguments.get("freq_weights")
    for mean in encoder.plan.means:
        if set(mean.labels) <= set(map(str, frame.columns)):
            task = dask.delayed(partial(_new_totals, mean, counted))
            totals = pd.concat(dask.compute(*map(task, frame.to_delayed())))
            mean = replace(mean, elsewhere=totals.groupby(level=mean.labels).sum())
        means.append(mean)
    return replace(encoder, plan=replace(encoder.plan, means=tuple(means)))


def _new_totals(mean: GroupMean, counted: str | None, part: pd.DataFrame) -> pd.DataFrame:
    return mean.new_totals(as_table(part), counted)


def select(frame: Any, names: list[str]) -> Any:
    """A formula knows each column by its name as text, whatever type the name has."""
    return frame[[key for key in frame.columns if str(key) in names]]


def _stack(samples: tuple[pd.DataFrame, ...]) -> pd.DataFrame:
    """One frame, with the categories that its columns would have had in one partition."""
    types = {}
    for key in samples[0].columns:
        found = [rows[key].dtype for rows in samples]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in found):
            types[key] = pd.CategoricalDtype(
                _merged([dtype.categories for dtype in found]), found[0].ordered
            )
    return pd.concat([rows for rows in samples if len(rows)]).astype(types)


def _merged(orders: list[pd.Index]) -> pd.Index:
    """Every level, in the partitions' order where they agree on one, and otherwise sorted."""
    first, *others = [order for order in orders if len(order)] or orders
    if all(first.equals(order) for order in others):
        return first
    levels = pd.Categorical(first.append(others).unique()).categories
    ranks = [levels.get_indexer(order) for order in (first, *others)]
    if all((np.diff(rank) > 0).all() for rank in ranks):
        return levels
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(levels)), ()))
    for before, after in sorted({pair for rank in ranks for pair in pairwise(rank.tolist())}):
        sorter.add(after, before)
    try:
        return levels[list(sorter.static_order())]
    except CycleError:
        return levels


def _inspect(
    formula: Formula, sides: dict[str, str], missing: str, share: int, part: pd.DataFrame
) -> tuple[pd.DataFrame, RowCounts]:
    """A partition's telling rows, and the count of those that it leaves out."""
    table, rows, counts = usable_rows(formula, as_table(part), sides, missing)
    if not len(rows):
        return part.iloc[:0], counts
    ordinary = np.linspace(0, len(rows) - 1, min(share, len(rows) // 10 + 1), dtype=np.int64)
    return part.iloc[rows[np.unique(np.r_[ordinary, _telling(formula, table)])]], counts


def _telling(formula: Formula, table: Table) -> np.ndarray:
    """A row for each level, group and kind of hole, and the response's few values or ends."""
    keys = []
    terms = [x for predictor in formula.predictors for x in predictor.expressions()]
    terms += [x for bar in formula.all_bars for x in bar.coordinates]
    terms += [mean.variable for mean in formula.means]
    for expression in dict.fromkeys(x for x in terms if not x.means):
        known = present(expression, table)
        key = np.where(known, 0, -1)
        if known.any():
            part = table.select(expression.columns).where(known)
            if (variable := learn_variable(expression, part)).levels is not None:
                key[known] = variable.codes(part)[0]
        keys.append(key)
    for group in (*formula.groups.values(), *(mean.group for mean in formula.means)):
        codes = [learn_variable(x, table, as_labels=True).codes(table)[0] for x in group]
        keys.append(np.column_stack(codes))
    found = [np.flatnonzero(~pd.DataFrame(key).duplicated()) for key in keys]
    for outcome in formula.outcomes:
        if outcome.means:
            raise FormulaError(f"On Dask, compute '{outcome.name}' as a column of the frame.")
        variable = learn_variable(outcome, table)
        values = variable.numbers(table) if variable.levels is None else variable.codes(table)[0]
        firsts = np.unique(values, return_index=True)[1]
        found.append(firsts if len(firsts) <= MOST_CATEGORIES else firsts[[0, -1]])
    return np.concatenate(found)
