"""Which families can have a zero part or a dispersion formula."""

import copy
from collections.abc import Collection

from ngmm.families.base import Family
from ngmm.families.support import WITH_ZERO
from ngmm.families.zeros import ZERO_PARTS

_OVERDISPERSED = {"count": "negative_binomial", "binomial": "beta_binomial"}


def with_parts(family: Family, arguments: Collection[str]) -> Family:
    """The density of the response, given which of `glmm`'s further formulas are there."""
    if "dispersion" in arguments:  # then no dispersion is shared by the rows
        family = copy.copy(family)
        family.fixed_dispersion = 1.0
    zeros = [name for name in ZERO_PARTS if name in arguments]
    return ZERO_PARTS[zeros[0]](family) if zeros else family


def check_parts(family: Family, arguments: Collection[str]) -> None:
    zeros = [name for name in ZERO_PARTS if name in arguments]
    if len(zeros) > 1:
        raise ValueError(
            "zero_inflation= and hurdle= are two models for the same zeros. Keep zero_inflation= "
            "if some zeros come from the family itself, and hurdle= if none do."
        )
    if zeros and family.support in ("real", "ordinal"):
        raise ValueError(
            f"{zeros[0]}= has no meaning for the {family.name} family, where zero is a value like "
            "any other. For amounts with exact zeros use family='tweedie', or 'gamma' with hurdle=."
        )
    if zeros == ["zero_inflation"] and family.support in WITH_ZERO:
        raise ValueError(
            f"zero_inflation= has no meaning for the {family.name} family, which has no zeros of "
            "its own to add to. Use hurdle=."
        )
    if "dispersion" in arguments and family.fixed_dispersion is not None:
        other = _OVERDISPERSED.get(family.support)
        remedy = f"Use family='{other}'." if other else "Leave it out."
        raise ValueError(f"dispersion= has no meaning for {family!r}: it has none free. {remedy}")
