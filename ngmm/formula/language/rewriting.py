"""Formulas as text: a bare `.` spelt out, and one formula changed by another."""

from collections.abc import Iterable, Mapping
from typing import Any

from ngmm.errors import FormulaError
from ngmm.formula.language.parser import parse
from ngmm.formula.language.scanner import Span, quote, scan


def has_bare_dot(text: object) -> bool:
    return isinstance(text, str) and "." in text and bool(_bare_dots(scan(text)))


def spell_out(
    formula: str, parts: Mapping[str, Any], columns: Iterable[str], sides: Iterable[Any]
) -> tuple[str, dict[str, Any]]:
    """The formulas, with a bare `.` as the sum of the columns that each does not otherwise use.

    No `.` takes a response, an offset, a grouping factor, or a column that one of `sides` names.
    """
    formulas = {"": formula, **{name: x for name, x in parts.items() if isinstance(x, str)}}
    if not any(map(has_bare_dot, formulas.values())):
        return formula, dict(parts)
    named = {name: parse(_replace_dots(scan(text), "`.`")) for name, text in formulas.items()}
    roles = (x for formula in named.values() for x in (*formula.outcomes, *formula.others()))
    taken, found = {column for x in roles for column in x.columns}, dict(formulas)
    taken |= {side for side in sides if isinstance(side, str)}
    free = [column for column in columns if column not in taken]
    for name in (name for name, text in formulas.items() if has_bare_dot(text)):
        span, mentioned = scan(formulas[name]), set(named[name].columns)
        left, right = span.split("~")
        if _bare_dots(left):
            raise left.error("The response must be named. A '.' there is for fit.update().")
        if named[name].has_dot:
            raise right.error("'.' and nn(.) would take the same columns. Keep one of them.")
        mentioned |= {column for part in _removed(right) for column in parse(f"~ {part}").columns}
        if not (rest := [quote(column) for column in free if column not in mentioned]):
            raise FormulaError("'.' stands for the columns used nowhere else, and none is left.")
        found[name] = parse(_replace_dots(span, f"({' + '.join(rest)})")).written()
    return found.pop(""), {**parts, **found}


def updated(old: str, change: str) -> str:
    """As in R, a `.` on either side of `change` stands for that side of `old`."""
    if not isinstance(change, str) or len(scan(change).find("~")) != 1:
        raise FormulaError(f"update() takes a formula such as '. ~ . - x', not {change!r}.")
    (response, terms), (left, right) = (scan(text).split("~") for text in (old, change))
    left_text = _replace_dots(left, response.text, anywhere=True) if left else response.text
    return parse(f"{left_text} ~ {_replace_dots(right, f'({terms.text})')}").written()


def _removed(terms: Span) -> list[str]:
    signs = ["+", *(terms.at(i) for i in terms.find("+", "-"))]
    parts = zip(signs, terms.split("+", "-"), strict=True)
    return [part.text for sign, part in parts if sign == "-" and not _bare_dots(part)]


def _bare_dots(span: Span, anywhere: bool = False) -> list[int]:
    """The places of the dots that no call encloses."""
    found, calls = [], []
    for i, token in enumerate(span.tokens):
        if token.text == "(":
            calls.append(i > 0 and span.tokens[i - 1].kind == "name")
        elif token.text == ")":
            calls.pop()
        elif token.text == "." and (anywhere or not any(calls)):
            found.append(i)
    return found


def _replace_dots(span: Span, new: str, anywhere: bool = False) -> str:
    text = span.text
    for i in reversed(_bare_dots(span, anywhere)):
        at = span.tokens[i].start - span.start
        text = text[:at] + new + text[at + 1 :]
    return text
