"""Formulas as text: a `.` replaced, and one formula changed by another."""

from ngmm.errors import FormulaError
from ngmm.formula.language.parser import parse
from ngmm.formula.language.scanner import Span, scan


def updated(old: str, change: str) -> str:
    """As in R, a `.` on either side of `change` stands for that side of `old`."""
    if not isinstance(change, str) or len(scan(change).find("~")) != 1:
        raise FormulaError(f"update() takes a formula such as '. ~ . - x', not {change!r}.")
    (response, terms), (left, right) = (scan(text).split("~") for text in (old, change))
    if left.text in ("", "."):
        outcome = response.text
    else:
        is_one_piece = len(response) == 1 or response.inside(response.at(0)) is not None
        whole = response.text if is_one_piece else f"({response.text})"
        outcome = replace_dots(left, whole, in_calls=True)
    return parse(f"{outcome} ~ {replace_dots(right, f'({terms.text})')}").written()


def dot_places(span: Span, in_calls: bool = False) -> list[int]:
    """The places of the dots that no call encloses, or with `in_calls` of all dots."""
    found, calls = [], []
    for i, token in enumerate(span.tokens):
        if token.text == "(":
            calls.append(i > 0 and span.tokens[i - 1].kind == "name")
        elif token.text == ")":
            calls.pop()
        elif token.text == "." and (in_calls or not any(calls)):
            found.append(i)
    return found


def replace_dots(span: Span, new: str, in_calls: bool = False) -> str:
    """The span's text, with `new` at each of its `dot_places`."""
    text = span.text
    for i in reversed(dot_places(span, in_calls)):
        at = span.tokens[i].start - span.start
        text = text[:at] + new + text[at + 1 :]
    return text
