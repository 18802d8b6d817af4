"""Whether one process, or one structure of the residuals, is a special case of another."""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch

from ngmm.formula.design import ProcessSpec
from ngmm.priors.base import RESIDUAL, Prior
from ngmm.priors.neighbours import Leroux
from ngmm.results.record.fit import Fit

# The structures that hold each one. Toeplitz holds a decay only where the visits are evenly spaced.
_WITHIN = {
    "ou": ("ar1", "ar1h", "toep", "toeph", "us"),
    "ar1": ("ar1h", "toep", "toeph", "us"),
    "ar1h": ("toeph", "us"),
    "cs": ("csh", "toep", "toeph", "us"),
    "csh": ("toeph", "us"),
    "toep": ("toeph", "us"),
    "toeph": ("us",),
}
_DECAYS = ("ou", "ar1", "ar1h")


@dataclass(frozen=True)
class Structure:
    """A process or the residuals' correlation, on some rows."""

    part: str  # the predictor that it adds to, or `RESIDUAL`
    spec: ProcessSpec
    groups: np.ndarray  # (rows,)
    arms: np.ndarray  # (rows,)
    places: np.ndarray  # (rows, axes)

    def take(self, rows: np.ndarray) -> "Structure":
        arrays = {name: getattr(self, name)[rows] for name in ("groups", "arms", "places")}
        return replace(self, **arrays)


def structures(fit: Fit) -> list[Structure]:
    """List those of a fit that holds its rows."""
    layout, design = fit.model.layout, fit.design
    parts, same = {x.group: x.part for x in layout.random}, np.zeros(len(design), dtype=np.int64)
    found = []
    for name, spec in layout.processes.items():
        groups, places = design.codes.get(spec.group or "", same), design.coordinates[name]
        arms = same if spec.arms is None else places[:, -1].astype(np.int64)
        own = places[:, : len(spec.axes)]
        found.append(Structure(parts.get(name, RESIDUAL), spec, groups, arms, own))
    return found


def structures_within(inner: list[Structure], outer: list[Structure]) -> bool:
    """Return whether each of the first is a special case of a different one of the second."""
    if not inner:
        return True
    return any(
        _is_within(inner[0], x) and structures_within(inner[1:], outer[:k] + outer[k + 1 :])
        for k, x in enumerate(outer)
    )


def prior_within(inner: Prior | None, outer: Prior | None) -> bool:
    """Return whether two priors are equal, or the first is Leroux's at rho = 0."""
    if inner is None or type(inner) is not type(outer):
        return inner is None and (outer is None or isinstance(outer, Leroux))
    pairs = ((getattr(inner, x.name), getattr(outer, x.name)) for x in fields(inner))  # type: ignore[arg-type]
    return all(torch.equal(a, b) if isinstance(a, torch.Tensor) else a is b for a, b in pairs)


def same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two sets of codes divide the rows in the same way."""
    pairs = np.unique(first * (second.max() + 1) + second)
    return len(pairs) == len(np.unique(first)) == len(np.unique(second))


def _is_within(inner: Structure, outer: Structure) -> bool:
    small, large = inner.spec, outer.spec
    if (
        (inner.part, small.sphere, len(small.axes)) != (outer.part, large.sphere, len(large.axes))
        or not same_groups(inner.groups, outer.groups)
        or not (small.arms is None or same_groups(inner.arms, outer.arms))
    ):
        return False
    is_placed_alike = np.allclose(*(x.places - x.places.min(axis=0) for x in (inner, outer)))
    if inner.part != RESIDUAL:
        if small.kind == "ar1" or large.kind == "ar1":
            return is_placed_alike and large.kind == "ar1" and _nu(small) == 0.5
        return is_placed_alike and _nu(large) in (None, _nu(small))
    if large.kind not in (small.kind, *_WITHIN.get(small.kind, ())):
        return False
    (_, mine), (times, theirs) = (
        np.unique(x.places[:, 0], return_inverse=True) for x in (inner, outer)
    )
    if large.kind == "us" or small.kind in ("cs", "csh"):  # the order of the visits has no part
        return same_groups(mine, theirs)
    if small.kind in _DECAYS and large.kind not in _DECAYS:
        return is_placed_alike and np.allclose(np.diff(times), times[1] - times[0])
    return is_placed_alike


def _nu(spec: ProcessSpec) -> float | None:
    return spec.nu if spec.kind == "matern" else 0.5
