"""What `.` stands for, bare or in `nn(.)`: the columns that its formula uses nowhere else.

`Formula.unused` is the one definition. This module applies it to a table's columns, and says where
R would have read a bare `.` differently.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ngmm.errors import DataError, FormulaError
from ngmm.formula.language.parser import parse, require_text
from ngmm.formula.language.parts import given_parts, parse_all
from ngmm.formula.language.rewriting import dot_places, replace_dots
from ngmm.formula.language.scanner import quote, scan
from ngmm.formula.language.syntax import Formula

_STAND_INS = ("<first>", "<second>")  # for the columns not yet known: two, so that `.^2` parses
_MOST_NAMED = 6  # columns in one message


@dataclass(frozen=True)
class Expansion:
    """A model's formulas with every dot resolved, and what to tell the user about them."""

    formula: Formula  # its text has each bare `.` spelt out, and keeps `nn(.)`
    network_columns: tuple[str, ...]  # those that some `nn(.)` takes
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def expand_dots(
    text: str,
    parts: Mapping[str, Any],
    columns: Iterable[str],
    side_columns: Iterable[Any],
    is_empty: Callable[[str], bool] = lambda column: False,
) -> Expansion:
    """Resolve the dots. None takes a side argument's column, or a column that holds no values."""
    require_text(text)
    texts = {"": text, **given_parts(parts)}
    residual = {name: texts.pop(name) for name in ["residual"] if name in texts}  # it has no dot
    bare = [name for name, x in texts.items() if "." in x and dot_places(scan(x))]
    if any(dot_places(scan(texts[name]).split("~")[0]) for name in bare if "~" in texts[name]):
        raise FormulaError("The response must be named. A '.' there is for fit.update().")
    sketch = _parse(residual | texts | {name: _spelt(texts[name], _STAND_INS) for name in bare})
    if not bare and not sketch.has_dot:
        return Expansion(sketch, ())

    columns = list(columns)
    sides = {side for side in side_columns if isinstance(side, str)}
    own = dict(zip(texts, sketch.formulas, strict=True))
    dotted = [name for name in texts if name in bare or own[name].has_dot]
    offered = [column for column in columns if column not in sides]
    unused = {name: sketch.unused(offered, own[name]) for name in dotted}
    empty = [c for c in offered if any(c in x for x in unused.values()) and is_empty(c)]
    warnings: list[str] = []
    notes: list[str] = []
    if empty:
        warnings.append(f"'.' leaves out columns that hold no values: {_listing(empty)}.")
    spelt = dict(texts)
    for name in dotted:
        taken = unused[name] = [column for column in unused[name] if column not in empty]
        if name in bare and own[name].has_dot:
            raise FormulaError("'.' and nn(.) would take the same columns. Keep one of them.")
        if not taken:
            raise FormulaError(
                "'.' stands for the columns used nowhere else, and none is left. Name the columns."
            )
        if name in bare and "" not in taken:
            spelt[name] = _spelt(texts[name], taken)
            warnings += _unknown_columns(texts[name], columns)
        elif "" in taken:
            raise DataError("'.' would take a column that has no name. Name it or drop it.")

    formula = _parse(residual | spelt)
    formulas = dict(zip(texts, formula.formulas, strict=True))
    for name in bare:
        formulas[name] = replace(formulas[name], text=formulas[name].written())
        if name:
            warnings += _unlike_glmmtmb(name, formulas[name], formulas[""])
            continue
        skipped = [c for c in columns if c not in (*unused[""], *empty)]
        lost = _lost_columns(text, formulas[""], unused[""], skipped)
        terms = (term for part in formulas[""].predictors for term in part.terms)
        in_terms = {column for term in terms for x in term for column in x.columns}
        (warnings if in_terms.intersection(lost) else notes).extend(_unlike_r(lost))
    formula = replace(formulas.pop(""), parts=tuple(formulas.items()))
    inputs = [c for c in offered if any(c in unused[x] for x in dotted if x not in bare)]
    return Expansion(formula.with_dot(inputs), tuple(inputs), tuple(warnings), tuple(notes))


def _parse(texts: dict[str, str]) -> Formula:
    return parse_all(texts[""], texts)


def _spelt(text: str, columns: Sequence[str]) -> str:
    return replace_dots(scan(text), f"({' + '.join(map(quote, columns))})")


def _unknown_columns(text: str, columns: list[str]) -> list[str]:
    """A misspelt `. - x` would keep the very column that it was meant to remove."""
    removed = parse(_spelt(text, _STAND_INS)).subtracted
    unknown = [c for c in removed if c not in (*columns, *_STAND_INS)]
    return [f"The data have no column {_listing(unknown)} to take out of '.'."] if unknown else []


def _lost_columns(text: str, ours: Formula, taken: list[str], skipped: list[str]) -> list[str]:
    """The skipped columns that would change a term in R, whose `.` skips the response alone."""
    outcomes = {column for outcome in ours.outcomes for column in outcome.columns}
    skipped = [column for column in skipped if column and column not in outcomes]
    with suppress(FormulaError):  # R's formula may be past our limits, and then it differs
        theirs = parse(_spelt(text, [*taken, *skipped]))
        changed = _terms(theirs) ^ _terms(ours)
        return [c for c in skipped if any(c in x.columns for term in changed for x in term)]
    return skipped


def _terms(formula: Formula) -> set[frozenset[Any]]:
    return set(map(frozenset, formula.fixed.terms))


def _unlike_r(lost: list[str]) -> list[str]:
    message = (
        f"'.' leaves out {_listing(lost)}, which the model uses elsewhere. In R it would not: to "
        "have such a term, name it."
    )
    return [message] if lost else []


def _unlike_glmmtmb(argument: str, part: Formula, main: Formula) -> list[str]:
    def contents(x: Formula) -> tuple[Any, ...]:
        return x.fixed.intercept, _terms(x), set(x.fixed.networks), set(x.bars)

    message = (
        f"In {argument}=, '.' stands for the data's other columns, so this is '{part.text[:200]}'. "
        "In glmmTMB it copies the main formula: for that, write out its terms."
    )
    return [] if contents(part) == contents(main) else [message]


def _listing(columns: list[str]) -> str:
    more = len(columns) - _MOST_NAMED
    return ", ".join(map(repr, columns[:_MOST_NAMED])) + (f" and {more} more" if more > 0 else "")
