"""The formulas beside the main one: for the zeros, and for the dispersion."""

from collections.abc import Mapping
from dataclasses import replace

from ngmm.errors import FormulaError
from ngmm.families.arguments import DISPERSION, ZERO
from ngmm.formula.language.parser import parse
from ngmm.formula.language.syntax import Formula

PART_OF = {"zero_inflation": ZERO, "hurdle": ZERO, "dispersion": DISPERSION}  # by `glmm`'s argument


def parse_all(text: str, parts: Mapping[str, str | None]) -> Formula:
    """The main formula, with those of `parts` that are given."""
    given = ((x, _one_sided(x, parts[x])) for x in PART_OF if parts.get(x) is not None)
    return replace(parse(text), parts=tuple(given))


def _one_sided(argument: str, text: object) -> Formula:
    if not isinstance(text, str) or "~" not in text:
        raise FormulaError(
            f"{argument}= must be a one-sided formula, such as '~ 1' or '~ x + (1 | g)', "
            f"not {text!r}."
        )
    formula = parse(text)
    if formula.response is not None:
        raise FormulaError(
            f"{argument}= has no response: remove '{formula.response}' before the '~'."
        )
    return formula
