"""A parsed formula. It holds no data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from ngmm.formula.language.expression import Expression, MeanTerm, from_column, mean_named

Term = tuple[Expression, ...]  # the variables of an interaction; the intercept has none


@dataclass(frozen=True)
class Network:
    label: str
    inputs: tuple[Expression, ...]
    dot: bool  # whether it also takes every column used nowhere else
    options: tuple[tuple[str, Any], ...]
    by: Expression | None = None  # what multiplies it


@dataclass(frozen=True)
class Predictor:
    """A sum of linear terms and networks."""

    intercept: bool
    terms: tuple[Term, ...]  # by degree, then as written
    networks: tuple[Network, ...]

    def expressions(self) -> Iterator[Expression]:
        for variables in (*self.terms, *(network.inputs for network in self.networks)):
            yield from variables

    def with_dot(self, columns: list[str]) -> "Predictor":
        rest = tuple(from_column(column) for column in columns)
        networks = [
            replace(network, inputs=network.inputs + rest, dot=False) if network.dot else network
            for network in self.networks
        ]
        return replace(self, networks=tuple(networks))


@dataclass(frozen=True)
class Process:
    """How effects or residuals are correlated within a group."""

    kind: str
    axes: tuple[Expression, ...]
    nu: float | None = None
    sphere: bool = False
    arm: Expression | None = None  # whose levels each have a covariance of their own


@dataclass(frozen=True)
class Bar:
    """The random effects of one grouping factor in one pair of brackets, or one process.

    A process has one effect, its standard deviation, which may be a network. It may have no group.
    """

    effects: Predictor
    group: Term
    correlated: bool
    process: Process | None = None

    @property
    def key(self) -> str:
        return ":".join(variable.name for variable in self.group)

    @property
    def label(self) -> str:
        """The term, written out."""
        if (process := self.process) is None:
            effects = " + ".join(_written(self.effects) or ["1"])
            return f"({effects} {'|' if self.correlated else '||'} {_write(self.group)})"
        group = _write(tuple(x for x in self.group if x != process.arm))
        group = f"{process.arm.text}/{group}" if process.arm else group
        options = [f"nu={process.nu}"] * bool(process.nu) + ["sphere=True"] * process.sphere
        options += [f"scale={network.label}" for network in self.effects.networks]
        where = ", ".join(axis.text for axis in process.axes) + f" | {group}" * bool(group)
        return f"{process.kind}({', '.join([where, *options])})"

    @property
    def coordinates(self) -> tuple[Expression, ...]:
        """A process's axes and arm."""
        process = self.process
        return () if process is None else (*process.axes, *filter(None, [process.arm]))


@dataclass(frozen=True)
class Formula:
    text: str
    response: str | None  # as written
    outcomes: tuple[Expression, ...]  # none, the response, or the two arguments of cbind
    fixed: Predictor
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]  # with nesting expanded
    parts: tuple[tuple[str, "Formula"], ...] = ()  # the further formulas, by `glmm`'s argument
    subtracted: tuple[str, ...] = ()  # the columns of the terms that follow a minus sign
    residual: Bar | None = None

    @property
    def formulas(self) -> tuple["Formula", ...]:
        """This one alone, and each further one."""
        return (replace(self, parts=(), residual=None), *(formula for _, formula in self.parts))

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        """Of every formula, as are the groups, columns and expressions."""
        return tuple(x for f in self.formulas for x in (f.fixed, *(b.effects for b in f.bars)))

    @property
    def groups(self) -> dict[str, Term]:
        return {bar.key: bar.group for bar in self.all_bars if bar.group}

    @property
    def all_bars(self) -> list[Bar]:
        """Of every formula, and then that of the residuals."""
        return [*(bar for x in self.formulas for bar in x.bars), *filter(None, [self.residual])]

    @property
    def has_dot(self) -> bool:
        return any(network.dot for part in self.predictors for network in part.networks)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return tuple(dict.fromkeys(c for e in self.expressions() for c in e.data_columns))

    @property
    def means(self) -> tuple[MeanTerm, ...]:
        """The group means that it reads."""
        return tuple(dict.fromkeys(term for e in self.expressions() for term in e.means))

    def expressions(self) -> Iterator[Expression]:
        yield from self.outcomes
        for part in self.predictors:
            yield from part.expressions()
        yield from self.others()
        yield from (x for bar in self.all_bars for x in bar.coordinates)

    def others(self) -> Iterator[Expression]:
        """The offsets and the grouping variables."""
        for formula in self.formulas:
            yield from formula.offsets
        yield from (x for bar in self.all_bars for x in bar.group)

    @property
    def is_empty(self) -> bool:
        """Whether it is `~ 0`, with no term at all."""
        fixed = self.fixed
        return not (fixed.intercept or fixed.terms or fixed.networks or self.offsets or self.bars)

    def unused(self, columns: Iterable[str], own: "Formula") -> list[str]:
        """The columns that a `.` stands for in `own`, which is one of `formulas`.

        They are those that `own` does not name, and that are no response, offset or grouping
        factor of any formula. To take a column's group mean is not to name it.
        """
        used = {c for x in (*self.outcomes, *self.others()) for c in x.columns}
        used.update(c for x in own.expressions() for c in x.columns)
        used.update(x.name for term in self.means for x in term.group)
        return [column for column in columns if column not in used and not mean_named(column)]

    def with_dot(self, columns: list[str]) -> "Formula":
        """In each formula, `nn(.)` takes those of the columns that are unused there."""
        rest = self.unused(columns, self.formulas[0])
        bars = tuple(replace(bar, effects=bar.effects.with_dot(rest)) for bar in self.bars)
        parts = tuple((argument, formula.with_dot(columns)) for argument, formula in self.parts)
        return replace(self, fixed=self.fixed.with_dot(rest), bars=bars, parts=parts)

    def written(self) -> str:
        """The formula as a plain sum of its terms."""
        parts = _written(self.fixed) + [f"offset({offset.text})" for offset in self.offsets]
        parts += [bar.label for bar in self.bars]
        multipliers = dict.fromkeys(x.by for x in self.fixed.networks if x.by)
        removed = "".join(f" - {x.text}" for x in multipliers if (x,) not in self.fixed.terms)
        return f"{self.response or ''} ~ {' + '.join(parts or ['1'])}{removed}".strip()

    def linear_text(self) -> str:
        """The formula with each network replaced by the sum of its inputs."""
        parts = _linear(self.fixed, self.fixed.intercept, set())
        parts += [f"offset({offset.text})" for offset in self.offsets]
        taken: dict[str, set[frozenset[Expression]]] = {bar.key: set() for bar in self.bars}
        for bar in self.bars:
            if not bar.effects.networks:
                taken[bar.key].update(map(frozenset, bar.effects.terms))
        for bar in self.bars:
            if bar.process is not None:
                parts.append(replace(bar, effects=replace(bar.effects, networks=())).label)
                continue
            seen = taken[bar.key] if bar.effects.networks else set()
            intercept = bar.effects.intercept and frozenset() not in seen
            seen.add(frozenset())
            effects = " + ".join(_linear(bar.effects, intercept, seen))
            if effects != "0":
                parts.append(f"({effects} {'|' if bar.correlated else '||'} {_write(bar.group)})")
        return f"{self.response or ''} ~ {' + '.join(parts)}".strip()


def _written(predictor: Predictor) -> list[str]:
    networks = [f"{x.by.text}:{x.label}" if x.by else x.label for x in predictor.networks]
    return ["0"] * (not predictor.intercept) + [*map(_write, predictor.terms), *networks]


def _linear(predictor: Predictor, intercept: bool, seen: set[frozenset[Expression]]) -> list[str]:
    parts = [] if intercept else ["0"]
    lines = (
        (x,) if net.by is None else (net.by, x) for net in predictor.networks for x in net.inputs
    )
    for term in (*predictor.terms, *(tuple(dict.fromkeys(term)) for term in lines)):
        if frozenset(term) not in seen:
            seen.add(frozenset(term))
            parts.append(_write(term))
    return parts or ["1"]


def _write(term: Term) -> str:
    return ":".join(variable.text for variable in term)
