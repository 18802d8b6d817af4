"""The door for training data: choose the usable rows once, then learn every encoding on them."""

from typing import Any

import numpy as np

from ngmm.errors import DataError, DataWarning, FormulaError, warn
from ngmm.formula import labels, sides
from ngmm.formula.columns import holes
from ngmm.formula.design import Design, Support
from ngmm.formula.encoder import Encoder
from ngmm.formula.groups import Grouping, learn_grouping
from ngmm.formula.inputs import learn_inputs
from ngmm.formula.linear import learn_linear
from ngmm.formula.numeric import disguise, numerals
from ngmm.formula.parser import parse
from ngmm.formula.plan import Effects, Plan, Request
from ngmm.formula.response import constant, is_count, learn_number, learn_response
from ngmm.formula.rows import usable_rows
from ngmm.formula.syntax import Formula
from ngmm.formula.table import Table, as_table


def learn(
    formula: str,
    data: Any,
    support: Support | None,
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    missing: str = "drop",
) -> tuple[Encoder, Design, Table]:
    """The encoder, the training design, and a copy of just the rows and columns that were used.

    `support` is what the family allows of the response, or None for a one-sided formula.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise", "learn"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'learn', not {missing!r}.")
    parsed, table = parse(formula), as_table(data)
    _check_response(parsed, support, var_weights is not None)
    arguments: dict[str, str] = {}
    given = (offset, exposure, freq_weights, var_weights)
    for argument, value in zip(sides.ARGUMENTS, given, strict=True):
        if value is not None:
            table, arguments[argument] = sides.attach(table, argument, value)

    warnings: list[str] = []
    named = [*parsed.columns, *arguments.values()]
    dot = _remaining(table, named, warnings) if parsed.has_dot else []
    parsed = parsed.with_dot(dot)
    table, rows, counts = usable_rows(parsed, table.select(named + dot), arguments, missing)
    counts.check(parsed, missing)
    _check_text(parsed, table, warnings)

    random, groupings = _learn_bars(parsed, table, warnings)
    plan = Plan(
        formula=formula,
        dot=tuple(dot),
        missing=missing,
        arguments=arguments,
        response=learn_response(parsed, support, table) if support else None,
        fixed=learn_linear(parsed.fixed, table, warnings),
        networks=tuple(learn_inputs(net, table, warnings) for net in parsed.fixed.networks),
        random=random,
        groupings=groupings,
        offsets=tuple(learn_number(expression, table) for expression in parsed.offsets),
    )
    design = plan.encode(table, rows, Request())
    notes = counts.notes() + _review(plan, design, warnings)
    warnings = list(dict.fromkeys(warnings))
    for message in warnings:
        warn(message, DataWarning)
    return Encoder(plan, counts.missing, (*notes, *warnings)), design, table


def _check_response(formula: Formula, support: Support | None, weighted: bool) -> None:
    if support is None and formula.response is not None:
        raise FormulaError(
            f"This model's formula has no response: remove '{formula.response}' before the '~'."
        )
    if support is not None and formula.response is None:
        raise FormulaError("The formula needs a response before the '~', as in 'y ~ x + (1 | g)'.")
    if len(formula.outcomes) == 2 and support != "binomial":
        raise FormulaError(f"{formula.response} is a binomial response. Pass family='binomial'.")
    if len(formula.outcomes) == 2 and weighted:
        raise DataError(
            f"{formula.response} already gives the trials, so var_weights cannot. Remove it; "
            "to repeat rows, use freq_weights."
        )
    for variable in (x for part in formula.predictors for x in part.expressions()):
        if formula.outcomes == (variable,):
            raise FormulaError(
                f"The response '{variable.name}' is also a predictor. Remove it right of the '~'."
            )


def _remaining(table: Table, named: list[str], warnings: list[str]) -> list[str]:
    """The columns that `.` stands for."""
    taken = {*named, *map(sides.reserved, sides.ARGUMENTS)}
    rest = [name for name in table.columns if name not in taken]
    if "" in rest:
        raise DataError("nn(.) would take a column that has no name. Name it or drop it.")
    empty = [name for name in rest if len(table) and holes(table.values(name)).all()]
    if empty:
        warnings.append(f"nn(.) leaves out columns that hold no values: {labels.show(empty)}.")
    if len(empty) == len(rest):
        raise FormulaError(
            "nn(.) stands for the columns used nowhere else, and none is left. Name its inputs."
        )
    return [name for name in rest if name not in empty]


def _check_text(formula: Formula, table: Table, warnings: list[str]) -> None:
    """Name all numbers and dates held as text at once: a raw file often has several."""
    names = dict.fromkeys(
        x.name for p in formula.predictors for x in p.expressions() if x.is_column
    )
    complaints = [text for name in names if (text := disguise(name, table.values(name)))]
    if complaints:
        raise DataError("\n".join(complaints))
    warnings += [text for name in names for text in numerals(name, table.values(name))]


def _learn_bars(
    formula: Formula, table: Table, warnings: list[str]
) -> tuple[tuple[Effects, ...], dict[str, Grouping]]:
    random: list[Effects] = []
    groupings: dict[str, Grouping] = {}
    for bar in formula.bars:
        if bar.key not in groupings:
            groupings[bar.key] = learn_grouping(bar, table, warnings)
        if tuple(v.expression for v in groupings[bar.key].variables) != bar.group:
            raise FormulaError(f"Two grouping factors are named '{bar.key}'. Rename the column.")
        networks = bar.effects.networks
        linear = learn_linear(bar.effects, table, warnings, hide_intercept=bool(networks))
        if linear.names:
            random.append(Effects(bar.key, bar.correlated, linear))
        random += [Effects(bar.key, True, learn_inputs(net, table, warnings)) for net in networks]
    return tuple(random), groupings


def _review(plan: Plan, design: Design, warnings: list[str]) -> list[str]:
    """The checks and notes that concern the training rows as a whole."""
    notes, response = [], plan.response
    if response is not None:
        # The same proportion in every row is informative, unless it is none or all.
        informative = response.support == "binomial" and 0 < design.y[0] < 1
        if design.y.min() == design.y.max() and not informative:
            raise constant(response.name, f"{design.y[0]:g}")
        if response.levels is not None:
            failure, success = labels.show(response.levels[:1]), labels.show(response.levels[1:])
            notes.append(f"The success is {response.name} = {success}; the failure is {failure}.")
            warnings += labels.lookalikes(response.name, response.levels)
    if "freq_weights" in plan.arguments and not (whole := is_count(design.count)).all():
        warnings.append(
            f"freq_weights holds fractions, such as {design.count[np.argmin(whole)]:g}. They count "
            "as repeated rows, so standard errors are wrong if these are sampling weights."
        )
    for variable in plan.fixed.variables:
        if variable.kind == "date":
            notes.append(f"'{variable.name}' is measured in days (dates from 1970-01-01).")
    return notes
