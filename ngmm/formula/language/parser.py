"""The algebra of terms: text to a `Formula`."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product

from ngmm.errors import FormulaError
from ngmm.formula import limits
from ngmm.formula.language.expression import Expression, from_column, read_expression
from ngmm.formula.language.network_term import read_network
from ngmm.formula.language.process_term import read_processes, read_residual
from ngmm.formula.language.scanner import Span, scan
from ngmm.formula.language.syntax import Bar, Formula, Network, Predictor, Term


def parse(text: str) -> Formula:
    """Read a formula, or raise a `FormulaError` that points at the mistake."""
    require_text(text)
    return _parse(text)


def parse_residual(text: object) -> Bar:
    """Read `residual=`, which may begin with a tilde."""
    if not isinstance(text, str):
        raise FormulaError(f"residual= must be text such as 'us(visit | patient)', not {text!r}.")
    return read_residual(scan(text.strip().removeprefix("~")), _Reader().groups)


def require_text(text: object) -> None:
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ x + (1 | g)', not a {type(text).__name__}. "
            "It comes first, before the data."
        )


@lru_cache(maxsize=32)
def _parse(text: str) -> Formula:
    span = scan(text)
    tildes = span.find("~")
    if len(tildes) != 1:
        message = "A formula has one '~', after the response, as in 'y ~ x + (1 | g)'."
        raise span.error(message, tildes[1] if tildes else 0)
    left, right = span.split("~")
    reader = _Reader()
    total = reader.sum(right, in_bar=False)
    bars = _distinct(total.bars)
    formula = Formula(
        text, left.text or None, _outcomes(left), total.predictor(), tuple(total.offsets), bars
    )
    formula = replace(formula, subtracted=tuple(reader.subtracted))
    if formula.has_dot and reader.idle_removal:
        raise reader.idle_removal.error(
            "'-' cannot take a column out of nn(.). Drop the column from the data instead."
        )
    return formula


def _outcomes(left: Span) -> tuple[Expression, ...]:
    pair = left.inside("cbind")
    if pair is None:
        return (read_expression(left),) if left else ()
    if len(pair.split(",")) != 2:
        raise left.error("cbind() takes two counts: cbind(successes, failures).")
    return tuple(read_expression(part) for part in pair.split(","))


@dataclass
class _Sum:
    """The terms read so far."""

    terms: dict[frozenset[Expression], Term] = field(default_factory=dict)
    intercept: bool | None = None  # None until a 0 or 1 is written
    networks: dict[Network, None] = field(default_factory=dict)
    offsets: dict[Expression, None] = field(default_factory=dict)
    bars: list[tuple[Bar, Span]] = field(default_factory=list)
    implied: set[frozenset[Expression]] = field(default_factory=set)  # as t is, by t:nn(x) alone

    @property
    def is_linear(self) -> bool:
        return not (self.networks or self.offsets or self.bars)

    def include(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        return self

    def join(self, other: "_Sum") -> "_Sum":
        self.networks |= other.networks
        self.offsets |= other.offsets
        self.bars += other.bars
        written = (self.terms.keys() - self.implied) | (other.terms.keys() - other.implied)
        self.implied = (self.implied | other.implied) - written
        return self.include(other.terms.values())

    def predictor(self) -> Predictor:
        terms = tuple(sorted(self.terms.values(), key=len))
        return Predictor(self.intercept is not False, terms, tuple(self.networks))


class _Reader:
    """One method for each level of precedence, loosest first."""

    def __init__(self) -> None:
        self.steps = 0
        self.idle_removal: Span | None = None
        self.subtracted: dict[str, None] = {}

    def sum(self, span: Span, in_bar: bool) -> _Sum:
        if bars := span.find("|", "||"):
            raise span.error("Each bar needs brackets of its own: y ~ x + (1 | g).", bars[0])
        total = _Sum()
        signs = ["+", *(span.at(i) for i in span.find("+", "-")), ""]
        for i, part in enumerate(span.split("+", "-")):
            negative = signs[i] == "-"
            if not part and not negative and (signs[i + 1] == "-" or (i == 0 and signs[1])):
                continue
            value = self.product(part, in_bar)
            self.count_steps(len(value.terms), part)
            if value.intercept is not None:
                total.intercept = value.intercept != negative
            if negative:
                self.remove(total, value, part)
            else:
                total.join(value)
        return total

    def remove(self, total: _Sum, value: _Sum, span: Span) -> None:
        for key in value.terms.keys() - value.implied:
            self.subtracted |= dict.fromkeys(sorted(c for x in key for c in x.columns))
            if total.terms.pop(key, None) is None:
                self.idle_removal = span
        bars = [bar for bar, _ in value.bars]
        present = {*total.networks, *total.offsets, *(bar for bar, _ in total.bars)}
        if not present.issuperset([*value.networks, *value.offsets, *bars]):
            raise span.error("This term is not in the model, so it cannot be subtracted.")
        total.networks = {x: None for x in total.networks if x not in value.networks}
        total.offsets = {x: None for x in total.offsets if x not in value.offsets}
        total.bars = [pair for pair in total.bars if pair[0] not in bars]
        for key in total.implied - {frozenset([x.by]) for x in total.networks}:
            total.terms.pop(key, None)
        total.implied &= total.terms.keys()

    def product(self, span: Span, in_bar: bool) -> _Sum:
        first, *rest = span.split("*", "/")
        total = self.within(first, in_bar)
        for position, part in zip(span.find("*", "/"), rest, strict=True):
            left, right = _operand(total, first, in_bar), self.within(part, in_bar)
            _operand(right, part, in_bar)
            if span.at(position) == "*":
                joint = self.times(left, right, part)
                total = left.join(right).join(joint)
            else:
                joint = self.times(self.merged(left, first), right, part)
                total = left.join(joint)
            total.intercept = joint.intercept
        return total

    def within(self, span: Span, in_bar: bool) -> _Sum:
        """`b %in% a` is `a:b`, and `c %in% (a + b)` is `a:b:c`."""
        first, *rest = span.split("%in%")
        total = self.interaction(first, in_bar)
        for part in rest:
            inner, outer = _operand(total, first, in_bar), self.interaction(part, in_bar)
            total = self.times(self.merged(outer, part), inner, part)
            total.intercept = inner.intercept if outer.intercept is None else outer.intercept
        return total

    def merged(self, value: _Sum, span: Span) -> _Sum:
        """The one interaction of all the variables in a sum, within which other terms nest."""
        self.count_steps(len(value.terms), span)
        variables = (x for term in _linear_operand(value, span).terms.values() for x in term)
        return _Sum(intercept=value.intercept).include([tuple(dict.fromkeys(variables))])

    def interaction(self, span: Span, in_bar: bool) -> _Sum:
        first, *rest = span.split(":")
        total = self.power(first, in_bar)
        for part in rest:
            right = _operand(self.power(part, in_bar), part, in_bar)
            total = self.times(_operand(total, first, in_bar), right, part)
        return total

    def times(self, left: _Sum, right: _Sum, span: Span) -> _Sum:
        """A variable that multiplies a network is a linear term too: its effect on average."""
        terms = self.cross(list(left.terms.values()), list(right.terms.values()), span)
        total = _Sum().include(terms)
        total.intercept = left.intercept if right.intercept is None else right.intercept
        for one, other in ((left, right), (right, left)):
            self.count_steps(len(one.networks) * len(other.terms), span)
            for network, term in product(one.networks, other.terms.values()):
                if len(term) > 1 or network.by:
                    raise span.error(
                        "One variable can multiply a network, as in t:nn(x). For an interaction "
                        "of several, make it a column of the data."
                    )
                total.implied |= {frozenset(term)} - total.terms.keys()
                total.include([term]).networks[replace(network, by=term[0])] = None
        if left.networks and right.networks:
            raise span.error("Two networks cannot be in an interaction. Write nn(a, b).")
        return total

    def power(self, span: Span, in_bar: bool) -> _Sum:
        base, *exponents = span.split("^", "**")
        value = self.atom(base, in_bar)
        if not exponents:
            return value
        if len(exponents) > 1 or not re.fullmatch(r"[1-9][0-9]?", exponents[0].text):
            raise exponents[-1].error(
                "Here '^' takes an order of interaction, as in (a + b + c)^2. "
                f"For a power, write I({span.text[:60]})."
            )
        terms = list(_linear_operand(value, base).terms.values())
        if len(terms) == 1:
            raise span.error(
                f"Outside a function '^' crosses terms, so this would be just {base.text[:60]}. "
                f"For a power, write I({span.text[:60]})."
            )
        for _ in range(min(int(exponents[0].text), len(terms)) - 1):
            value.include(self.cross(list(value.terms.values()), terms, span))
        return value

    def atom(self, span: Span, in_bar: bool) -> _Sum:
        if not span:
            raise span.error("A term is missing here. Add one, or remove the spare operator.")
        if span.text in ("0", "1"):
            return _Sum(intercept=span.text == "1")
        if span.text == ".":
            raise span.error("'.' cannot stand for columns here. Name the terms one by one.")
        if (inner := span.inside()) is not None:
            if inner.find("|", "||") and not in_bar:
                return _Sum(bars=[(bar, span) for bar in self.bars(inner)])
            return self.sum(inner, in_bar)
        if (inner := span.inside("nn")) is not None:
            return _Sum(networks={read_network(inner, in_bar): None})
        if (processes := read_processes(span, self.groups)) is not None:
            if in_bar:
                raise span.error("A process is a random term of its own. Move it outside the bar.")
            return _Sum(bars=[(bar, span) for bar in processes])
        if (inner := span.inside("offset")) is not None:
            if in_bar:
                raise span.error("offset() cannot be part of a random term. Move it outside.")
            return _Sum(offsets={read_expression(inner): None})
        if span.tokens[0].kind == "number":
            raise span.error(
                "The only numbers that are terms are 0 and 1. Put arithmetic inside I(), and a "
                "name that starts with a digit in backticks."
            )
        variable = read_expression(span)
        if not isinstance(variable.tree, ast.Name | ast.Call | ast.Attribute):
            raise span.error(f"This is not a term. To compute it, write I({span.text[:60]}).")
        return _Sum().include([(variable,)])

    def bars(self, span: Span) -> list[Bar]:
        position, *others = span.find("|", "||")
        if others:
            raise span.error("A random term has one bar. For nesting, write (1 | a/b).", others[0])
        left, right = span.split("|", "||")
        effects = self.sum(left, in_bar=True).predictor()
        if effects.networks:
            effects = replace(effects, intercept=True)
        if not (effects.intercept or effects.terms):
            raise left.error("This random term has no effects. Write (1 | g) or (0 + x | g).")
        groups = self.groups(right)
        self.count_steps(len(groups) * len(effects.terms), span)
        return [Bar(effects, group, span.at(position) == "|") for group in groups]

    def groups(self, span: Span) -> list[Term]:
        groups = self.sum(span, in_bar=True)
        if not groups.is_linear or groups.intercept is not None or not groups.terms:
            raise span.error("Right of the bar stands a grouping column, as in (1 | g).")
        return [tuple(dict.fromkeys(map(_ungrouped, term))) for term in groups.terms.values()]

    def cross(self, left: list[Term], right: list[Term], span: Span) -> list[Term]:
        self.count_steps(len(left) * len(right), span)
        terms = [tuple(dict.fromkeys(a + b)) for a in left for b in right]
        if any(len(term) > limits.INTERACTION_ORDER for term in terms):
            raise span.error(
                f"An interaction may join at most {limits.INTERACTION_ORDER} variables. "
                "nn(a, b, ...) learns interactions of any order."
            )
        return terms

    def count_steps(self, steps: int, span: Span) -> None:
        self.steps += steps
        if self.steps > limits.EXPANSION_STEPS:
            raise span.error("This expands to too many terms. Let nn() learn the interactions.")


def _linear_operand(value: _Sum, span: Span) -> _Sum:
    return _operand(value, span, is_strict=True)


def _operand(value: _Sum, span: Span, is_strict: bool) -> _Sum:
    """One side of an interaction. Unless that is strict, it may hold networks.

    As in R, a 0 or 1 among its terms speaks for the whole formula's intercept.
    """
    if value.offsets or value.bars or (is_strict and value.networks):
        raise span.error(
            "offset() and random terms cannot be part of an interaction, and nn() only in the "
            "fixed part, as t:nn(x) or t * nn(x). Join them with '+'."
        )
    if not (value.terms or value.networks):
        raise span.error(
            "Each side of an interaction needs a variable, and 0 and 1 are none. Put arithmetic "
            "inside I()."
        )
    return value


def _ungrouped(variable: Expression) -> Expression:
    """`(1 | factor(g))` is `(1 | g)`."""
    return from_column(variable.columns[0]) if variable.is_direct else variable


def _distinct(bars: list[tuple[Bar, Span]]) -> tuple[Bar, ...]:
    """Give `a:b` and `b:a` one key, and refuse an effect that a factor already has."""
    spellings: dict[frozenset[Expression], Term] = {}
    seen: dict[Term, set[object]] = {}
    result = []
    for written, span in bars:
        bar = replace(written, group=spellings.setdefault(frozenset(written.group), written.group))
        if bar.process is not None:
            if bar in result:
                raise span.error("This process is in the formula twice. Remove one.")
            result.append(bar)
            continue
        effects, earlier = bar.effects, seen.setdefault(bar.group, set())
        # Any network's bias is an intercept, but two different networks may share a factor.
        own, other = ("bias", "intercept") if effects.networks else ("intercept", "bias")
        if effects.intercept and ("intercept" in earlier or other in earlier):
            raise span.error(
                f"'{bar.key}' gets a random intercept twice: (x | g) and (nn(z) | g) each hold "
                "one. Remove a term, or write a slope alone as (0 + x | g)."
            )
        keys = {*map(frozenset, effects.terms), *effects.networks}
        if keys & earlier:
            raise span.error(f"'{bar.key}' gets the same random effect twice. Remove one.")
        earlier.update(keys, [own] if effects.intercept else [])
        result.append(bar)
    return tuple(result)
