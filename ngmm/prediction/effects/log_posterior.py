"""The exact log posterior of a few effects, for any selection of independent blocks of rows.

It is the likelihood's own `Integrand`, on rows that are gathered as they are asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN, Arguments
from ngmm.families.derivatives import mass as mass_of
from ngmm.likelihood.constants import Constants, WholeDensity
from ngmm.likelihood.grids.blocks import Block
from ngmm.likelihood.grids.integrand import Integrand
from ngmm.prediction.numerics.batches import chunks, padded, spans, starts_of, where
from ngmm.prediction.numerics.logsplines import LogSplines
from ngmm.priors.standard import log_normal, log_prior

LEAST_CURVATURE = 0.5  # half of the prior's: a flatter posterior is framed as if it had this
_STEP = 1e-4  # of a difference, as a share of a log-spline's range
_BANDS = 3  # of sizes to each doubling, which keeps the padding under a quarter


@dataclass(frozen=True)
class RowLikelihoods:
    """Rows whose log density is `mass * (row_kernel + constant)`, given their predictors."""

    family: Family
    dispersion: Tensor
    columns: Tensor  # (rows, 4 + predictors): y, weight, mass, constant, and each fixed part
    loadings: Tensor  # (rows, rank)
    names: tuple[str, ...]  # of the predictors, the main one first
    parts: tuple[str, ...]  # the predictor that each effect adds to; none if all add to the main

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
        constant = Constants(family, y, weight).values(Arguments.of(fixed, dispersion))
        own = y, weight, mass_of(family, weight, count), constant
        columns = torch.stack([*own, *fixed.values()], dim=1)
        parts = () if set(parts) == {MAIN} else parts
        return RowLikelihoods(family, dispersion, columns, loadings, tuple(fixed), parts)

    def integrand(self, blocks: Tensor, rows: Tensor, is_real: Tensor) -> Integrand:
        """Of some blocks, whose `rows`, (blocks, width), are padded where not `is_real`."""
        columns = self.columns[rows].permute(2, 0, 1).contiguous()[:, :, None]
        y, weight, mass, constant, *fixed = columns
        return Integrand(
            self.family,
            self.names,
            self.parts or (MAIN,) * self.loadings.shape[1],
            self.dispersion,
            Block(blocks, rows, y, weight, mass * is_real[:, None]),
            dict(zip(self.names, fixed, strict=True)),
            self.loadings[rows].mT.contiguous(),
            constant,
        )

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
        return rows is not None and not (rows.family._restricted or rows.family.levels_off)

    @cached_property
    def starts(self) -> Tensor:
        return starts_of(self.sizes)

    def log_density(self, which: Tensor, points: Tensor) -> Tensor:
        """The log of prior times likelihood at points (tasks, points, rank) of blocks `which`."""
        total = log_prior(points)
        for tasks, integrand in self._integrands(which, points.shape[1]):
            total[tasks] += integrand.loglik(points[tasks])
        for axis, tasks, priors, index in self._tabulated(which):
            x = points[tasks, :, axis]
            total[tasks] += priors.log_density(index, x) - log_normal(x)
        return total

    def derivatives(self, which: Tensor, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density at one point a task, its gradient, and a positive curvature."""
        value, gradient, curvature = log_prior(point), -point, torch.ones_like(point).diag_embed()
        for tasks, integrand in self._integrands(which, self.rank):
            value[tasks], gradient[tasks], curvature[tasks] = integrand.expand(point[tasks])
        for axis, tasks, priors, index in self._tabulated(which):
            (low, high), x = priors.bounds(index), point[tasks, axis]
            step = (high - low) * _STEP
            near = x[:, None] + step[:, None] * x.new_tensor([-1, 0, 1])
            before, here, after = priors.log_density(index, near).unbind(dim=1)
            value[tasks] += here - log_normal(x)
            gradient[tasks, axis] += (after - before) / (2 * step) + x
            bend = ((2 * here - before - after) / step**2).clamp(min=LEAST_CURVATURE)
            curvature[tasks, axis, axis] += bend - 1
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

    def _integrands(self, which: Tensor, cost: int) -> Iterator[tuple[Tensor, Integrand]]:
        """The tasks that have rows, in sets whose blocks are of about one size."""
        if self.likelihoods is None:
            return
        sizes = self.sizes[which]
        band = torch.where(sizes > 0, (_BANDS * sizes.double().log2()).ceil(), -1).long()
        for level in band[band >= 0].unique().tolist():
            alike = where(band == level)
            for part in chunks(len(alike), int(2 ** (level / _BANDS)) * max(cost, 2)):
                # Many tasks are often points of one block, whose rows are then gathered once.
                blocks, place = which[alike[part]].unique_consecutive(return_inverse=True)
                rows = padded(self.starts[blocks], self.sizes[blocks])
                yield alike[part], self.likelihoods.integrand(blocks, *rows).take(place)

    def _tabulated(self, which: Tensor) -> Iterator[tuple[int, Tensor, LogSplines, Tensor]]:
        """For each effect: the tasks whose prior on it is a log-spline, and which those are."""
        if self.priors is not None and self.prior_index is not None:
            for axis, index in enumerate(self.prior_index[which].unbind(1)):
                if len(tasks := where(index >= 0)):
                    yield axis, tasks, self.priors, index[tasks]
