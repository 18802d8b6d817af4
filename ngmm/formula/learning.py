"""The door for training data: choose the usable rows once, then learn every encoding on them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ngmm.errors import DataError, DataWarning, FormulaError, warn
from ngmm.families.arguments import MAIN
from ngmm.families.support import WITH_ZERO
from ngmm.formula.data import labels
from ngmm.formula.data.columns import holes
from ngmm.formula.data.numeric import mistyped_text, numeral_warnings
from ngmm.formula.data.table import Table, as_table
from ngmm.formula.design import Design, Support
from ngmm.formula.encoder import Encoder
from ngmm.formula.encodings import sides
from ngmm.formula.encodings.coordinates import (
    CoordinateEncoding,
    coordinate_notes,
    learn_coordinates,
    refuse_repeats,
)
from ngmm.formula.encodings.group_means import learn_means, with_means, with_shares
from ngmm.formula.encodings.groups import Grouping, learn_grouping
from ngmm.formula.encodings.inputs import NetworkEncoding, learn_inputs
from ngmm.formula.encodings.linear import learn_linear
from ngmm.formula.encodings.multiplier import learn_multipliers
from ngmm.formula.encodings.ordinal import check_order
from ngmm.formula.encodings.relatives import learned_factors, with_priors
from ngmm.formula.encodings.response import constant, is_count, learn_number, learn_response
from ngmm.formula.language.dots import expand_dots
from ngmm.formula.language.parser import require_text
from ngmm.formula.language.parts import PART_OF
from ngmm.formula.language.syntax import Bar, Formula, Network
from ngmm.formula.plan import DesignRequest, PartPlan, Plan, RandomEncoding
from ngmm.formula.r_differences import spelling_warnings
from ngmm.formula.rows import usable_rows
from ngmm.priors.base import RESIDUAL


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
    random: Any = None,
    **parts: str | None,
) -> tuple[Encoder, Design, Table]:
    """The encoder, the training design, and a copy of just the rows and columns that were used.

    `support` is what the family allows of the response, or None for a one-sided formula.
    `parts` are the further formulas, by the names of `glmm`'s arguments.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise", "learn"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'learn', not {missing!r}.")
    require_text(formula)
    given, table = (offset, exposure, freq_weights, var_weights), as_table(data)
    side_columns = [*given, *map(sides.reserved, sides.ARGUMENTS)]
    expansion = expand_dots(formula, parts, table.columns, side_columns, partial(_is_empty, table))
    parsed, warnings = expansion.formula, list(expansion.warnings)
    if support is not None and parts.get("hurdle") is not None:
        support = WITH_ZERO.get(support, support)
    if support == "ordinal":  # the thresholds are an intercept, whether or not one was written
        parsed = replace(parsed, fixed=replace(parsed.fixed, intercept=True))
    _check_response(parsed, support, var_weights is not None)
    if support == "ordinal":
        check_order(parsed.outcomes[0], table)
    arguments: dict[str, str] = {}
    for argument, value in zip(sides.ARGUMENTS, given, strict=True):
        if value is not None:
            table, arguments[argument] = sides.attach(table, argument, value)

    needed = list(dict.fromkeys([*parsed.columns, *arguments.values()]))
    table, rows, counts = usable_rows(parsed, table.select(needed), arguments, missing)
    counts.check(parsed, missing)
    means = learn_means(parsed, table, counted := arguments.get("freq_weights"))
    parsed, table = with_shares(parsed, means), with_means(means, table, counted)
    _check_text(parsed, table, warnings)

    formulas = {MAIN: parsed, **{PART_OF[argument]: x for argument, x in parsed.parts}}
    effects, groupings, processes = _learn_bars(formulas, table, warnings)
    factors = [name for name in groupings if any(x.group == name for x in effects)]
    groupings, priors = with_priors(random, groupings, factors, warnings)
    plan = Plan(
        formula=parsed.text,
        dot=expansion.network_columns,
        missing=missing,
        arguments=arguments,
        response=learn_response(parsed, support, table) if support else None,
        fixed=learn_linear(parsed.fixed, table, warnings),
        networks=tuple(
            inputs
            for part, x in formulas.items()
            for inputs in _learn_networks(x, part, table, warnings)
        ),
        random=effects,
        groupings=groupings,
        offsets=tuple(learn_number(expression, table) for expression in parsed.offsets),
        parts={PART_OF[name]: _learn_part(name, x, table, warnings) for name, x in parsed.parts},
        processes=processes,
        priors=priors,
        means=means,
        learned=learned_factors(random),
    )
    design = plan.encode(table, rows, DesignRequest())
    if RESIDUAL in processes:
        refuse_repeats(processes[RESIDUAL].spec, design, design.coordinates[RESIDUAL], table)
    warnings += spelling_warnings(parsed, table)
    notes = [*counts.notes(), *expansion.notes, *_review(plan, design, warnings)]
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


def _is_empty(table: Table, column: str) -> bool:
    return bool(len(table) and holes(table.values(column)).all())


def _check_text(formula: Formula, table: Table, warnings: list[str]) -> None:
    """Name all numbers and dates held as text at once: a raw file often has several."""
    names = dict.fromkeys(
        x.name for p in formula.predictors for x in p.expressions() if x.is_column
    )
    complaints = [text for name in names if (text := mistyped_text(name, table.values(name)))]
    if complaints:
        raise DataError("\n".join(complaints))
    warnings += [text for name in names for text in numeral_warnings(name, table.values(name))]


def _learn_part(argument: str, formula: Formula, table: Table, warnings: list[str]) -> PartPlan:
    offsets = tuple(learn_number(expression, table) for expression in formula.offsets)
    return PartPlan(argument, formula.text, learn_linear(formula.fixed, table, warnings), offsets)


def _learn_network(
    network: Network, part: str, table: Table, warnings: list[str]
) -> NetworkEncoding:
    inputs = learn_inputs(network, table, warnings)
    return replace(inputs, spec=replace(inputs.spec, part=part))


def _learn_networks(
    formula: Formula, part: str, table: Table, warnings: list[str]
) -> list[NetworkEncoding]:
    """Those of the fixed part. A factor that multiplies one makes a network of each level."""
    found, networks = [], formula.fixed.networks
    for network in networks:
        inputs = _learn_network(network, part, table, warnings)
        if network.by is None:
            found.append(inputs)
            continue
        has_margin = any(x.by is None and set(network.inputs) <= set(x.inputs) for x in networks)
        for by in learn_multipliers(network.by, table, has_margin):
            spec = replace(inputs.spec, label=f"{by.name}:{network.label}", by=network.by.columns)
            found.append(replace(inputs, spec=spec, by=by))
    return found


def _learn_bars(
    formulas: dict[str, Formula], table: Table, warnings: list[str]
) -> tuple[tuple[RandomEncoding, ...], dict[str, Grouping], dict[str, CoordinateEncoding]]:
    random: list[RandomEncoding] = []
    groupings: dict[str, Grouping] = {}
    processes: dict[str, CoordinateEncoding] = {}
    bars = [(part, bar) for part, x in formulas.items() for bar in x.bars]
    if (residual := formulas[MAIN].residual) is not None:
        bars.append((RESIDUAL, _without_arm(residual, table)))
    for part, bar in bars:
        if bar.group and bar.key not in groupings:
            groupings[bar.key] = learn_grouping(bar, table, warnings)
        if bar.group and tuple(v.expression for v in groupings[bar.key].variables) != bar.group:
            raise FormulaError(f"Two grouping factors are named '{bar.key}'. Rename the column.")
        name, networks = bar.key, bar.effects.networks
        if bar.process is not None:
            name = {MAIN: bar.label, RESIDUAL: RESIDUAL}.get(part, f"{part}: {bar.label}")
            processes[name] = learn_coordinates(bar, table)
        if part == RESIDUAL:
            continue
        linear = learn_linear(bar.effects, table, warnings, hide_intercept=bool(networks))
        if linear.names:
            random.append(RandomEncoding(name, bar.correlated, linear, part))
        for network in networks:
            inputs = _learn_network(network, part, table, warnings)
            random.append(RandomEncoding(name, True, inputs, part))
    return tuple(random), groupings, processes


def _without_arm(residual: Bar, table: Table) -> Bar:
    """In `arm/patient`, the groups are the patients, unless the arms reuse their labels."""
    assert residual.process is not None
    if (arm := residual.process.arm) is None:
        return residual
    alone = replace(residual, group=tuple(x for x in residual.group if x != arm))
    sizes = {len(learn_grouping(bar, table, []).labels) for bar in (residual, alone)}
    return alone if len(sizes) == 1 else residual


def _review(plan: Plan, design: Design, warnings: list[str]) -> list[str]:
    """The checks and notes that concern the training rows as a whole."""
    notes, response = [], plan.response
    if response is not None:
        # The same proportion in every row is informative, unless it is none or all.
        informative = response.support == "binomial" and 0 < design.y[0] < 1
        if design.y.min() == design.y.max() and not informative:
            first = design.y[0] if response.levels is None else response.levels[int(design.y[0])]
            raise constant(response.name, f"{first:g}" if response.levels is None else repr(first))
        if response.levels is not None and response.support == "binomial":
            failure, success = labels.show(response.levels[:1]), labels.show(response.levels[1:])
            notes.append(f"The success is {response.name} = {success}; the failure is {failure}.")
            warnings += labels.lookalikes(response.name, response.levels)
    if "freq_weights" in plan.arguments and not (whole := is_count(design.count)).all():
        warnings.append(
            f"freq_weights holds fractions, such as {design.count[np.argmin(whole)]:g}. They count "
            "as repeated rows, so standard errors are wrong if these are sampling weights."
        )
    for name, process in plan.processes.items():
        notes += coordinate_notes(process.spec, design.coordinates[name])
    for variable in plan.fixed.variables:
        if variable.kind == "date":
            notes.append(f"'{variable.name}' is measured in days (dates from 1970-01-01).")
    return notes
