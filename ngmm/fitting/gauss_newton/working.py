"""The working model of iteratively reweighted least squares."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ngmm.families.arguments import MAIN
from ngmm.fitting.gauss_newton.rows import RowLoglik
from ngmm.fitting.objectives.objective import Likelihood
from ngmm.likelihood.precision.matrix import Loadings, Precision
from ngmm.likelihood.precision.pattern import Pattern

Channel = tuple[Tensor, Tensor]  # tangents, (rows, some), and their places in `index`

_PANEL = 48  # columns: wide enough for a fast matrix product
_LEAST_WEIGHT = 1e-10  # of the largest; a row that is fitted perfectly has no working response


class WorkingModel:
    """A linear mixed model with the likelihood's slope at `params`, and about its curvature.

    A move m of the coefficients and weights, which are those in `index`, has the log-likelihood
    -|residuals - root m|^2 / 2. The root has the working rows, with what the random effects would
    absorb taken out, and then a row for each effect's prior. A row of the data gives a working row
    for each formula, along the `axes` in which its curvature is diagonal.
    """

    def __init__(self, likelihood: Likelihood, params: Tensor) -> None:
        self.model, self.rows = model, rows = likelihood.model, likelihood.integrator.observations
        self.parts, self.index = list(model.part_slices), (~model.is_variance).nonzero()[:, 0]
        self.predictor = predictor = model.predictor(params, likelihood.rows)
        self.tangents, self.by = model.tangents(params, likelihood.rows)
        # The integral's information is dear, so it is found for the variances alone.
        self.is_variance = model.is_variance[self.by]
        widths = tuple(int(self.is_variance[span].sum()) for span in self.tangents.spans)
        columns = self.tangents.matrix[:, self.is_variance]
        self.variances = replace(self.tangents, matrix=columns, widths=widths)
        self.integral = likelihood.integrator.integrate(predictor, self.variances, coarse=True)
        self.loglik = RowLoglik(model, rows, predictor)
        self.fixed = eta = self.loglik.fixed[: len(self.parts)]  # (formulas, rows)
        scores = {MAIN: self.integral.fixed_score, **self.integral.scores}
        self.scores = torch.stack([scores[part] for part in self.parts])
        self.axes: Tensor | None = None
        self.pattern = self.loadings = None
        if rows.factors or rows.noise:
            copies = [replace(f, codes=f.codes.repeat(len(eta))) for f in rows.factors]
            self.pattern = Pattern(
                copies if len(eta) > 1 else rows.factors, rows.noise, eta.numel()
            )
            self.loadings = self.loadings_of(predictor.loadings)
            # By Stein's identity, these are the effects' posterior means.
            pulls = self.loadings.matrix.transposed_times(self.scores.flatten())
            self.effects = self.loadings.prior.solve(pulls)
            eta = eta + self.loadings.matrix.times(self.effects).view_as(eta)
        self.curvature = self.loglik.curvature(eta)  # (rows, formulas, formulas)
        weights = self.curvature[:, 0]
        if rows.noise is not None:
            # The main rows are linked, so they cannot be mixed with those of a dispersion. These
            # are Fisher's weights, under which the two are independent.
            main = rows.weight / predictor.arguments().dispersion
            weights = torch.stack([main, torch.full_like(main, 0.5)], dim=1)[:, : len(eta)]
        elif len(eta) > 1:
            weights, self.axes = torch.linalg.eigh(self.curvature)
            self.loadings = self.loadings_of(predictor.loadings) if rows.factors else None
        self.weights = weights.T.flatten().clamp(min=_LEAST_WEIGHT * float(weights.max()))
        self.score = self.turned(self.scores)
        self.response = self.turned(eta) + self._unweighed(self.score)

    def turned(self, x: Tensor) -> Tensor:
        """From (formulas, rows, ...) to (working rows, ...)."""
        if self.axes is not None:
            x = torch.einsum("rfa,fr...->ar...", self.axes, x)
        return x.flatten(0, 1)

    def unturned(self, x: Tensor) -> Tensor:
        x = x.view_as(self.fixed)
        return x if self.axes is None else torch.einsum("rfa,ar->fr", self.axes, x)

    def loadings_of(self, loadings: tuple[Tensor, ...]) -> Loadings:
        """The working rows' loadings, from the data's."""
        assert self.pattern is not None
        found = []
        for z, factor in zip(loadings, self.rows.factors, strict=True):
            masks = z.new_tensor([[[x == part for x in factor.targets]] for part in self.parts])
            found.append(self.turned(z * masks))
        return Loadings(self.pattern, found, self.predictor.priors)

    @property
    def residuals(self) -> Tensor:
        if self.loadings is None:
            return self.score / self.weights.sqrt()
        pearson = self.precision.whiten(self._unweighed(self.score))
        return torch.cat([pearson, self.loadings.prior.whiten(self.effects)])

    @cached_property
    def precision(self) -> Precision:
        assert self.loadings is not None
        return Precision(self.loadings, self.weights)

    def _unweighed(self, score: Tensor) -> Tensor:
        return score / self.weights if self.rows.noise is None else self.precision.unweigh(score)

    @cached_property
    def fixed_channels(self) -> list[Channel]:
        """Of each formula's fixed part."""
        return [self._channel(self.tangents.fixed_spans[part]) for part in self.parts]

    @cached_property
    def loading_channels(self) -> list[Channel]:
        """Of each loading, or none if no network makes any."""
        found = [self._channel(span) for span in self.tangents.loading_spans]
        return found if any(len(at) for _, at in found) else []

    @cached_property
    def is_fixed(self) -> Tensor:
        """Which of `index` are in the fixed parts."""
        places = torch.cat([at for _, at in self.fixed_channels])
        return torch.zeros_like(self.index, dtype=torch.bool).index_fill(0, places, True)

    @cached_property
    def root(self) -> Tensor:
        columns, scale = self.turned(self._columns()), self.weights.sqrt()[:, None]
        if (loadings := self.loadings) is None:
            return columns * scale
        if loadings.pattern.is_correlated:
            absorbed = self.precision.solve(
                loadings.matrix.transposed_times(self.precision.weigh(columns))
            )
            left = self.precision.whiten(columns - loadings.matrix.times(absorbed))
            return torch.cat([left, loadings.prior.whiten(absorbed)])
        weighted = loadings.pattern.slots.fill(loadings.values * self.weights[:, None])
        absorbed = self.precision.solve(weighted.transposed_times(columns))
        found = columns.new_empty(len(columns) + len(absorbed), columns.shape[1])
        torch.sub(columns, loadings.matrix.times(absorbed), out=found[: len(columns)]).mul_(scale)
        found[len(columns) :] = absorbed
        return found

    @cached_property
    def information(self) -> Tensor:
        return gram(self.root)

    def _channel(self, span: slice) -> Channel:
        x, own = self.tangents.matrix[:, span], ~self.is_variance[span]
        at = torch.searchsorted(self.index, self.by[span][own].contiguous())
        return x if own.all() else x[:, own], at

    def _columns(self) -> Tensor:
        """(formulas, rows, index): how the predictors move, at the effects' posterior means."""
        if len(self.parts) == 1 and not self.loading_channels:
            return self.fixed_channels[0][0][None]
        found = self.fixed.new_zeros(*self.fixed.shape, len(self.index))
        for own, (x, at) in zip(found, self.fixed_channels, strict=True):
            own[:, at] = x
        if self.loading_channels and self.pattern:
            gammas = zip(self.pattern.split(self.effects), self.rows.factors, strict=True)
            effects = torch.cat([gamma[factor.codes] for gamma, factor in gammas], dim=1).T
            for (x, at), effect, part in zip(
                self.loading_channels, effects, self.rows.parts, strict=True
            ):
                found[self.parts.index(part)].index_add_(1, at, x * effect[:, None])
        return found


def gram(columns: Tensor) -> Tensor:
    """columns' columns, with the products under the diagonal left out and copied."""
    found = columns.new_empty(columns.shape[1], columns.shape[1])
    for first in range(0, len(found), _PANEL):
        own = slice(first, first + _PANEL)
        found[own, first:] = columns[:, own].T @ columns[:, first:]
        found[own.stop :, own] = found[own, own.stop :].T
    return found
