"""The arguments of `nn(...)`."""

import ast
import difflib
import re
from typing import Any

from ngmm.formula.language.expression import Expression, from_source, read_expression
from ngmm.formula.language.scanner import Span, unquote
from ngmm.formula.language.syntax import Network

_KEYWORDS = {
    "net": "a name in quotes, as in net='cnn'",
    "activation": "a name in quotes, as in activation='relu'",
    "hidden": "positive whole numbers, as in hidden=16 or hidden=(16, 8)",
    "channels": "positive whole numbers, as in channels=(16, 32)",
    "rank": "a positive whole number, as in rank=2",
    "heads": "a positive whole number, as in heads=4",
}


def read_network(arguments: Span, in_bar: bool) -> Network:
    inputs: dict[Expression, None] = {}
    options: dict[str, Any] = {}
    written: dict[str, None] = {}
    for part in _items(arguments):
        if part.at(1) == "=":
            if part.at(0) in options:
                raise part.error(f"{part.at(0)}= is given twice. Keep one.")
            options[part.at(0)] = _option(part, in_bar)
        elif part.text == ".":
            written["."] = None
        else:
            variable = _input(part)
            inputs[variable] = written[variable.text] = None
    if not written:
        raise arguments.error("nn() needs inputs. Write nn(x1, x2), or nn(.) for all columns.")
    label = ", ".join([*written, *(f"{name}={value!r}" for name, value in options.items())])
    return Network(f"nn({label})", tuple(inputs), "." in written, tuple(options.items()))


def _items(span: Span) -> list[Span]:
    parts = span.split(",")
    return parts if parts[-1] else parts[:-1]


def _input(part: Span) -> Expression:
    if part.find("."):
        raise part.error("The '.' stands alone: nn(.). Drop unwanted columns from the data.")
    if part.find("+", ":", "|", "||") and not part.find("<", ">", "<=", ">=", "==", "!="):
        raise part.error(
            "The inputs of nn() are separated by commas, and it learns their interactions "
            f"itself. Write nn(a, b); for arithmetic, write I({part.text[:60]})."
        )
    variable = read_expression(part)
    if isinstance(variable.tree, ast.Name | ast.Call | ast.Attribute):
        return variable
    # Outside nn(), where the linear counterpart puts it, bare arithmetic would be term algebra.
    return from_source(f"I({variable.source})")


def _option(part: Span, in_bar: bool) -> Any:
    name, value = part.at(0), part.cut(2)
    if name not in _KEYWORDS:
        near = difflib.get_close_matches(name[:50], _KEYWORDS, n=1)
        hint = f"Did you mean {near[0]}=?" if near else f"It takes {', '.join(_KEYWORDS)}."
        raise part.error(f"nn() has no keyword '{name}'. {hint}")
    if name == "rank" and not in_bar:
        raise part.error("rank= belongs left of a bar, as in (nn(z, rank=2) | g). Remove it here.")
    if name in ("net", "activation"):
        if len(value) == 1 and value.tokens[0].kind == "string":
            return unquote(value.tokens[0])
    else:
        many = name in ("hidden", "channels")
        listed = value.inside() or value.inside(bracket="[") or value.inside("c")
        items = _items(listed) if many and listed else [value]
        if all(re.fullmatch(r"[1-9][0-9]{0,8}", item.text) for item in items):
            sizes = tuple(int(item.text) for item in items)
            return sizes if many else sizes[0]
    raise value.error(f"{name}= takes {_KEYWORDS[name]}, not '{value.text[:60]}'.")
