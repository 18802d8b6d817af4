"""The exact log posterior of a few effects, for many independent blocks of rows at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, Arguments
from ngmm.families.derivatives import expand
from ngmm.families.derivatives import mass as mass_of
from ngmm.likelihood.constants import WholeDensity
from ngmm.prediction.numerics.batches import chunks, padded, spans, starts_of, where
from ngmm.prediction.numerics.logsplines import LogSplines, log_normal


def levels_off(family: Family) -> bool:
    """Whether a row's likelihood has a plateau, so that it can give the posterior a second peak."""
    return (
        family._multimodal
        or family.name == "inverse_gaussian"
        or (family.name == "gaussian" and family.link.name != "identity")
    )


@dataclass(frozen=True)
class RowLikelihoods:
    """Rows whose log density is `mass * row_kernel + constant`, given their predictors."""

    family: Family
    dispersion: Tensor
    columns: Tensor  # (rows, 4 + predictors): y, weight, mass, constant, and each fixed part
    loadings: Tensor  # (rows, rank)
    names: tuple[str, ...]  # of the predictors, the main one first
    parts: tuple[
        str, ...
    ]  # the predictor that each effect adds to; none if all add to the main one

    @staticmethod
    def of(
        family: Family,
        dispersion: Tensor,
        y: Tensor,
        weight: Tensor,
        count: Tensor,
        fixed: dict[str, Tensor],
        loadings: Tensor,
        parts: tuple[str, ...] = (),
    ) -> "RowLikelihoods":
        family = WholeDensity(family) if DISPERSION in parts else family
        constant = count * family.row_constant(y, weight, Arguments.of(fixed, dispersion))
        own = y, weight, mass_of(family, weight, count), constant
        columns = torch.stack([*own, *fixed.values()], dim=1)
        parts = () if set(parts) == {MAIN} else parts
        return RowLikelihoods(family, dispersion, columns, loadings, tuple(fixed), parts)

    def by_part(self, across: Tensor) -> dict[str, Tensor]:
        """Loadings, (tasks, rank, rows), for each predictor: zero for the others' effects."""
        if not self.parts:
            return {MAIN: across}
        masks = {x: torch.tensor([[x == part] for part in self.parts]) for x in (MAIN, *self.parts)}
        return {part: across * mask for part, mask in masks.items()}

    def at(self, fixed: Sequence[Tensor], across: dict[str, Tensor], points: Tensor) -> Arguments:
        """Each is (tasks, points, rows), given (tasks, rows) and (tasks, points, rank)."""
        found = {name: x[:, None] for name, x in zip(self.names, fixed, strict=True)}
        found |= {part: torch.baddbmm(found[part], points, z) for part, z in across.items()}
        return Arguments.of(found, self.dispersion)

    def take(self, rows: Tensor) -> "RowLikelihoods":
        return replace(self, columns=self.columns[rows], loadings=self.loadings[rows])


@dataclass(frozen=True)
class LogPosteriors:
    """Each block has its rows, maybe none, and independent priors on its effects."""

    likelihoods: RowLikelihoods | None  # sorted by block
    sizes: Tensor  # (blocks,)
    guess: Tensor  # (blocks, rank), somewhere in each posterior
    priors: LogSplines | None = None
    prior_index: Tensor | None = None  # (blocks, rank) into `priors`; -1 for a standard normal
    hull: Tensor | None = None  # (blocks, 2) with one effect: an interval that holds every mode

    @property
    def rank(self) -> int:
        return self.guess.shape[1]

    @property
    def is_smooth(self) -> bool:
        """Whether a grid around the mode is sure to see all: no kink, and no second peak."""
        rows = self.likelihoods
        return rows is not None and not (rows.family._restricted or levels_off(rows.family))

    @cached_property
    def starts(self) -> Tensor:
        return starts_of(self.sizes)

    def log_density(self, which: Tensor, points: Tensor) -> Tensor:
        """The log of prior times likelihood at points (tasks, points, rank) of blocks `which`."""
        total = sum(self._log_prior(which, axis, points[..., axis]) for axis in range(self.rank))
        assert isinstance(total, Tensor)
        if self.likelihoods is None:
            return total
        rows = self.likelihoods
        for tasks, (y, weight, mass, constant, *fixed, across) in self._rows(
            which, points.shape[1]
        ):
            for some in chunks(points.shape[1], y.numel()):
                part = slice(int(some[0]), int(some[-1]) + 1)
                at = rows.at(fixed, rows.by_part(across), points[tasks, part])
                kernel = rows.family.row_kernel(y[:, None], weight[:, None], at)
                # The constant goes in before the sum, or large counts would drown it in rounding.
                total[tasks, part] += constant[:, None].addcmul(kernel, mass[:, None]).sum(dim=2)
        return total

    def derivatives(self, which: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density at one point a task, its gradient, and a positive curvature."""
        parts = [self._prior_derivatives(which, axis, point[:, axis]) for axis in range(self.rank)]
        value, gradient, bend = (torch.stack(x, dim=1) for x in zip(*parts, strict=True))
        value, curvature = value.sum(dim=1), bend.diag_embed()
        if self.likelihoods is None:
            return value, gradient, curvature
        rows = self.likelihoods
        for tasks, (y, weight, mass, constant, *fixed, across) in self._rows(which, self.rank):
            loadings = rows.by_part(across)
            at = rows.at(fixed, loadings, point[tasks, None])
            found = expand(rows.family, y[:, None], weight[:, None], at, tuple(loadings))
            value.index_add_(0, tasks, constant.addcmul(found.value[:, 0], mass).sum(dim=1))
            for part, z in loadings.items():
                pull = z * mass[:, None]
                gradient.index_add_(0, tasks, (pull * found.slopes[part]).sum(dim=2))
                weighted = pull * found.curvatures[part, part].clamp(min=0)
                curvature.index_add_(0, tasks, (weighted[:, None] * z[:, :, None]).sum(dim=3))
        return value, gradient, curvature

    def take(self, which: Tensor) -> "LogPosteriors":
        _, rows = spans(self.starts[which], self.sizes[which])
        likelihoods = None if self.likelihoods is None else self.likelihoods.take(rows)
        index = None if self.prior_index is None else self.prior_index[which]
        hull = None if self.hull is None else self.hull[which]
        return LogPosteriors(
            likelihoods, self.sizes[which], self.guess[which], self.priors, index, hull
        )

    def with_rows(self, which: Tensor, new: RowLikelihoods) -> "LogPosteriors":
        """These blocks with more rows, which may load on further effects of their own."""
        assert self.likelihoods is not None and self.priors is None
        wider = (0, new.loadings.shape[1] - self.rank)
        owner = torch.cat([torch.repeat_interleave(self.sizes), which])
        columns = torch.cat([self.likelihoods.columns, new.columns])
        loadings = torch.cat(
            [torch.nn.functional.pad(self.likelihoods.loadings, wider), new.loadings]
        )
        likelihoods = replace(new, columns=columns, loadings=loadings).take(
            owner.argsort(stable=True)
        )
        sizes = owner.bincount(minlength=len(self.sizes))
        return LogPosteriors(likelihoods, sizes, torch.nn.functional.pad(self.guess, wider))

    def _rows(self, which: Tensor, cost: int) -> Iterator[tuple[Tensor, list[Tensor]]]:
        """Tasks with blocks of about one size, and their columns and loadings, padded in rows."""
        assert self.likelihoods is not None
        sizes = self.sizes[which]
        band = torch.where(sizes > 0, (3 * sizes.double().log2()).ceil(), -1).long()
        for level in band[band >= 0].unique().tolist():
            alike = where(band == level)
            for part in chunks(len(alike), int(2 ** (level / 3)) * max(cost, 2)):
                tasks = alike[part]
                # Many tasks are often points of one block, whose rows are then gathered once.
                blocks, place = which[tasks].unique_consecutive(return_inverse=True)
                index, real = padded(self.starts[blocks], self.sizes[blocks])
                rows = self.likelihoods.take(index)
                y, weight, mass, constant, *fixed = rows.columns.unbind(dim=2)
                parts = y, weight, mass * real, constant * real, *fixed, rows.loadings.mT
                yield tasks, [x.contiguous().index_select(0, place) for x in parts]

    def _tabulated(self, which: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        """The tasks whose prior on one effect is a log-spline, and those log-splines."""
        index = which[:0] if self.prior_index is None else self.prior_index[which, axis]
        return where(index >= 0), index[index >= 0]

    def _log_prior(self, which: Tensor, axis: int, x: Tensor) -> Tensor:
        value = log_normal(x)
        tasks, index = self._tabulated(which, axis)
        if self.priors is not None and len(tasks):
            value[tasks] = self.priors.log_density(index, x[tasks])
        return value

    def _prior_derivatives(self, which: Tensor, axis: int, x: Tensor) -> tuple[Tensor, ...]:
        value, slope, bend = log_normal(x), -x, torch.ones_like(x)
        tasks, index = self._tabulated(which, axis)
        if self.priors is not None and len(tasks):
            low, high = self.priors.bounds(index)
            step = (high - low) * 1e-4
            near = x[tasks, None] + step[:, None] * x.new_tensor([-1, 0, 1])
            before, here, after = self.priors.log_density(index, near).unbind(dim=1)
            value[tasks], slope[tasks] = here, (after - before) / (2 * step)
            bend[tasks] = ((2 * here - before - after) / step**2).clamp(min=0.5)
        return value, slope, bend
