"""The exact posteriors of a fit, and the law that they give each new row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ngmm.prediction.batches import distinct, find, where
from ngmm.prediction.blocks import Blocks
from ngmm.prediction.clouds import Clouds
from ngmm.prediction.curves import Curves
from ngmm.prediction.joint import JointLaw
from ngmm.prediction.laws import Law, curve_law, polar
from ngmm.prediction.sections import marginals

Part = tuple[Tensor, Law]  # some rows, and their law


@dataclass(frozen=True)
class Lines:
    """Groups whose rows speak of one combination of the effects. The rest keep their prior."""

    groups: Tensor
    axes: Tensor  # (groups, rank) that combination, of unit length
    curves: Curves


@dataclass(frozen=True)
class Joints:
    """Groups with several effects, or inner groups, each paired with its outer effect."""

    groups: Tensor
    source: Blocks | Clouds  # clouds once the rows are left out
    margins: tuple[Curves, ...] = ()  # with clouds: the posterior of each effect that users see
    parents: Tensor | None = None  # the places of inner groups' outer ones in `Lines`


@dataclass(frozen=True)
class Shapes:
    lines: Lines | None
    joints: Joints | None
    outer: int = 0  # which of two nested factors

    def parts(
        self, loadings: Sequence[Tensor], codes: Sequence[Tensor], effect: int | None = None
    ) -> Iterator[Part]:
        """The rows of seen groups. `effect` says that the loadings pick out that effect."""
        if len(loadings) == 2:
            yield from self._nested(loadings, codes)
            return
        if self.lines is not None:
            slot = find(self.lines.groups, codes[0])
            rows = where(slot >= 0)
            index = torch.stack([slot[rows], torch.full_like(rows, -1)], dim=1)
            resolved = resolve(self.lines.axes[slot[rows]], loadings[0][rows])
            yield from _sums(rows, self.lines.curves, index, resolved)
        if self.joints is not None:
            slot = find(self.joints.groups, codes[0])
            rows = where(slot >= 0)
            if effect is not None and self.joints.margins:
                scale = polar(loadings[0][rows])[0]
                yield rows, curve_law(self.joints.margins[effect], slot[rows], scale)
            elif len(rows):
                yield rows, JointLaw(self.joints.source, slot[rows], loadings[0][rows])

    def places(self, codes: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Of nested rows: their places in `lines` and in `joints`, and whether those are a pair."""
        assert self.lines and self.joints and self.joints.parents is not None
        outer = find(self.lines.groups, codes[self.outer])
        inner = find(self.joints.groups, codes[1 - self.outer])
        return outer, inner, (inner >= 0) & (self.joints.parents[inner] == outer)

    def _nested(self, loadings: Sequence[Tensor], codes: Sequence[Tensor]) -> Iterator[Part]:
        assert self.lines and self.joints
        both = torch.cat([loadings[self.outer], loadings[1 - self.outer]], dim=1)
        outer, inner, paired = self.places(codes)
        if len(rows := where(paired)):
            yield rows, JointLaw(self.joints.source, inner[rows], both[rows])
        # What remains: a new inner group, or a seen one that turns up under another parent.
        rows = where(~paired & ((outer >= 0) | (inner >= 0)))
        outer, inner, curves = outer[rows], inner[rows], self.lines.curves
        if (moved := inner >= 0).any():
            groups, place = inner[moved].unique(return_inverse=True)
            inner[moved] = len(curves.sizes) + place
            curves = Curves.join([curves, self._inner_margins(groups)])
        yield from _sums(rows, curves, torch.stack([outer, inner], dim=1), both[rows])

    def _inner_margins(self, slots: Tensor) -> Curves:
        assert self.joints
        if isinstance(self.joints.source, Clouds):
            return self.joints.margins[0].take(slots)
        second = torch.tensor([0.0, 1.0], dtype=torch.float64).repeat(len(slots), 1)
        return marginals(self.joints.source, slots, second)


def resolve(axes: Tensor, loadings: Tensor) -> Tensor:
    """Loadings as (rows, 2): along each row's axis, and the length of what is left."""
    along = (loadings * axes).sum(dim=1)
    return torch.stack([along, (loadings - along[:, None] * axes).norm(dim=1)], dim=1)


def is_minor(loading: Tensor, beside: Tensor) -> Tensor:
    """Single-precision networks leave this much of a loading off the axis of a constant z."""
    return loading.abs() <= 1e-6 * beside.abs()


def _sums(rows: Tensor, curves: Curves, index: Tensor, loadings: Tensor) -> Iterator[Part]:
    """Sums of two independent variables, each a curve or, with index -1, standard normal."""
    alone = is_minor(loadings.flip(1), loadings) & (index >= 0)
    alone[:, 1] &= ~alone[:, 0]
    for side in range(2):
        at = where(alone[:, side])
        yield rows[at], curve_law(curves, index[at, side], loadings[at, side])
    if len(at := where(~alone.any(dim=1))):
        first, which = distinct(index[at, 0], index[at, 1:])
        priors = index[at][first]
        low, high = curves.bounds(priors.clamp(min=0))
        guess = torch.where(priors >= 0, (low + high) / 2, 0.0)
        blocks = Blocks(None, torch.zeros_like(first), guess, curves, priors)
        yield rows[at], JointLaw(blocks, which, loadings[at])
