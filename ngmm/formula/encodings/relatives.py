"""`random=`: which prior each grouping factor has, matched to its labels."""

import difflib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.encodings.groups import Grouping
from ngmm.priors.base import Prior
from ngmm.priors.related import Related

LEARNED = "learned"
_CHOICES = "'normal', 'learned', ngmm.Pedigree(...), ngmm.Known(...) or ngmm.Neighbours(...)"


def with_priors(
    random: Any, groupings: dict[str, Grouping], factors: list[str], warnings: list[str]
) -> tuple[dict[str, Grouping], dict[str, Prior]]:
    """The groupings, with every level that their priors name; and the priors that are not normal.

    `factors` are the groupings that have a bar term.
    """
    if not isinstance(random := {} if random is None else random, Mapping):
        raise ValueError(f"random= maps grouping factors to {_CHOICES}, as in {{'g': ...}}.")
    groupings, priors = dict(groupings), {}
    for name, choice in random.items():
        if name not in factors:
            near = difflib.get_close_matches(str(name), factors, n=1)
            hint = f"Did you mean '{near[0]}'?" if near else f"Add a term such as (1 | {name})."
            raise ValueError(f"random= names {name!r}, which no random term groups by. {hint}")
        if isinstance(choice, Related):
            groupings[name], priors[name] = (
                _extended(groupings[name], choice, warnings),
                choice._prior,
            )
        elif not (isinstance(choice, str) and choice in ("normal", LEARNED)):
            shown = repr(choice) if isinstance(choice, str) else f"a {type(choice).__name__}"
            raise ValueError(f"For '{name}', random= takes {_CHOICES}, not {shown}.")
    return groupings, priors


def learned_factors(random: Any) -> tuple[str, ...]:
    """Return the factors whose effects are to have a learnt distribution."""
    return tuple(
        k
        for k, x in (random.items() if isinstance(random, Mapping) else ())
        if isinstance(x, str) and x == LEARNED
    )


def _extended(grouping: Grouping, related: Related, warnings: list[str]) -> Grouping:
    """The grouping with the prior's levels, in the prior's order and the data's spelling."""
    name, found = str(grouping.labels.name), related.labels
    if len(grouping.variables) > 1:
        raise ValueError(f"{related!r} relates the labels of one column. Make '{name}' a column.")
    places = labels.match(name, found, grouping.labels)
    if len(absent := grouping.labels[places < 0]):
        if not related._prior.takes_any_level or len(absent) == len(places):
            raise DataError(
                f"'{name}' has levels that random= lacks: {labels.show(absent)}. Add them there, "
                "or drop their rows."
            )
        warnings.append(
            f"These levels of '{name}' are taken to have no neighbours: {labels.show(absent)}."
        )
        found = found.append(absent.astype(str) if found.dtype.kind not in "iuf" else absent)
    own = grouping.labels
    if own.dtype.kind in "iu" and found.dtype.kind not in "iu":
        is_whole = found.astype(str).str.fullmatch(r"-?(0|[1-9]\d{0,17})").all()
        found = found.astype("int64") if is_whole else found
    elif own.inferred_type == "string" and found.dtype.kind in "iu":
        found = found.astype(str) if own.isin(found.astype(str)).all() else found
    return Grouping((replace(grouping.variables[0], levels=found),), found.rename(name), None)
