"""The formulas beside the main one: for the zeros, and for the dispersion."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ngmm.errors import FormulaError
from ngmm.families.arguments import DISPERSION, ZERO
from ngmm.formula.language.parser import parse, parse_residual
from ngmm.formula.language.rewriting import dot_places
from ngmm.formula.language.scanner import scan
from ngmm.formula.language.syntax import Formula

PART_OF = {"zero_inflation": ZERO, "hurdle": ZERO, "dispersion": DISPERSION}  # by `glmm`'s argument


def given_parts(parts: Mapping[str, Any]) -> dict[str, str]:
    """The parts that the model has. As in glmmTMB, `zero_inflation="~ 0"` is no part."""
    given = {name: parts[name] for name in PART_OF if parts.get(name) is not None}
    for name, text in given.items():
        _require_tilde(name, text)
    zeros = given.get("zero_inflation")
    if zeros and not dot_places(scan(zeros)) and _one_sided("zero_inflation", zeros).is_empty:
        del given["zero_inflation"]
    return given | {name: parts[name] for name in ["residual"] if parts.get(name) is not None}


def parse_all(text: str, parts: Mapping[str, str | None]) -> Formula:
    """The main formula, with those of `parts` that are given."""
    given = ((x, _one_sided(x, parts[x])) for x in PART_OF if parts.get(x) is not None)
    residual = None if parts.get("residual") is None else parse_residual(parts["residual"])
    return replace(parse(text), parts=tuple(given), residual=residual)


def _require_tilde(argument: str, text: object) -> None:
    if not isinstance(text, str) or "~" not in text:
        raise FormulaError(
            f"{argument}= must be a one-sided formula, such as '~ 1' or '~ x + (1 | g)', "
            f"not {text!r}."
        )


def _one_sided(argument: str, text: Any) -> Formula:
    _require_tilde(argument, text)
    formula = parse(text)
    if formula.response is not None:
        raise FormulaError(
            f"{argument}= has no response: remove '{formula.response}' before the '~'."
        )
    return formula
