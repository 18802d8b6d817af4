"""Weighted averages of the linear predictor, with their gradients in the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from ngmm.families.links import Link
from ngmm.fitting.degrees import ClusterCount
from ngmm.formula import Table
from ngmm.results.record.coefficients import critical
from ngmm.results.record.columns import default_grid
from ngmm.results.record.fit import Fit

_NUMBERS_AT_ONCE = 2**21
_ROUNDING = 1e-12  # what is left of a sum whose terms cancel, over the size of those terms
OUTPUTS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Averages:
    """Some functions of the parameters, with what the delta method needs."""

    values: Tensor  # (functions,)
    gradients: Tensor  # (functions, parameters)
    columns: Tensor | None = None  # (functions, linear columns) their weights, dropped ones too

    def table(
        self, fit: Fit, level: float, df: np.ndarray | float = np.inf, is_linear: bool = False
    ) -> pd.DataFrame:
        """Return the estimates with their errors and intervals.

        `is_linear` promises that the networks cancel, so Adam's fits have errors too.
        """
        estimate, covariance = self.values.numpy(), fit.solution.covariance
        se = np.full(len(estimate), np.nan)
        if covariance is not None and fit.estimate.covariance is not None:
            se = ((self.gradients @ covariance) * self.gradients).sum(1).clamp(min=0).sqrt().numpy()
        elif is_linear and self.columns is not None:
            se = np.sqrt(fit.coefficients.covariance_of(self._contrasts(fit)).diagonal())
        if self.columns is not None:
            is_unmeasured = fit.coefficients.is_unmeasured(self._contrasts(fit))
            each = len(se) // max(len(is_unmeasured), 1)  # an ordinal point has one a category
            se = np.where(is_unmeasured.repeat(each), np.nan, se)
        margin = np.where(se == 0, 0, critical(df, level) * se)
        columns = (estimate, se, estimate - margin, estimate + margin)
        return pd.DataFrame(dict(zip(OUTPUTS, columns, strict=True)))

    def _contrasts(self, fit: Fit) -> np.ndarray:
        """The functions' weights on the coefficients."""
        assert self.columns is not None
        names = pd.Index(fit.model.layout.part(fit.part).fixed_names)
        return self.columns.numpy()[:, names.get_indexer(fit.coefficients.names)]

    def df(self, fit: Fit) -> np.ndarray | float:
        """Where they depend on the contrast, each function is a sum of the coefficients."""
        degrees = fit.coefficients.degrees
        if degrees is None or isinstance(degrees, ClusterCount):
            return np.inf if degrees is None else degrees.count
        linear = fit.model.linear
        whitening = fit.model.unit * linear.whitening.numpy()[linear.kept]
        contrasts = np.linalg.solve(whitening.T, self.gradients[:, : linear.size].numpy().T).T
        return fit.coefficients.df(contrasts)

    def estimable(self, fit: Fit) -> np.ndarray:
        from ngmm.prediction.estimability import LINEAR_PLACES

        assert self.columns is not None
        return fit.estimability.holds(self.columns.numpy(), LINEAR_PLACES[fit.part])

    def reads_infinite(self, fit: Fit) -> np.ndarray:
        """Return a mask of the functions that read a coefficient on its way to infinity."""
        assert self.columns is not None
        infinite = fit.coefficients.names[fit.is_infinite]
        places = np.isin(fit.model.layout.part(fit.part).fixed_names, infinite)
        return np.asarray(self.columns.numpy()[:, places].any(axis=1))

    def combined(self, weights: sparse.sparray) -> "Averages":
        """Return a linear combination of the functions for each row of weights."""
        assert self.columns is not None
        arrays = (self.values, self.gradients, self.columns)
        values, gradients, columns = (weights @ x.numpy() for x in arrays)
        columns *= np.abs(columns) > _ROUNDING * (abs(weights) @ self.columns.abs().numpy())
        return Averages(*map(torch.from_numpy, (values, gradients, columns)))

    def through(self, link: Link) -> "Averages":
        """Return the functions on the scale of the mean. The columns' weights are scaled alike."""
        assert self.columns is not None
        slope = link.slope(self.values)[:, None]
        return Averages(link.mean(self.values), self.gradients * slope, self.columns * slope)


def rows_at_once(fit: Fit) -> int:
    """Return so many rows that their tangents, or images, take a bounded amount of memory."""
    layout = fit.model.layout
    specs = [*layout.networks, *(spec.network for spec in layout.random if spec.network)]
    if any(spec.image for spec in specs):
        return 256
    return max(256, _NUMBERS_AT_ONCE // max(fit.model.size, 32))


def grid_of(fit: Fit, table: Table, names: list[str], at: Any) -> pd.DataFrame:
    """Return every combination of the columns' values."""
    if not isinstance(at, Mapping):
        at = {} if at is None else {names[0]: at}
    if extra := [name for name in at if name not in names]:
        raise ValueError(f"at= gives values of {extra[0]!r}. Add it to the columns, {names}.")
    axes = []
    for name in names:
        if name not in at:
            axes.append(default_grid(fit, table, name))
            continue
        values = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
        if not values or np.ndim(values) != 1 or pd.isna(values).any():
            raise ValueError(f"at= must list values of '{name}', none missing, not {at[name]!r}.")
        axes.append(pd.Index(values))
    return pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)


def average(
    fit: Fit,
    grid: pd.DataFrame,
    background: Table,
    row_weights: np.ndarray,
    by_category: bool = False,
) -> Averages:
    """Average over the background at each point of the grid, or each category at each point."""

    def cells(places: np.ndarray) -> tuple[Table, np.ndarray, np.ndarray]:
        point, row = np.divmod(places, len(background))
        moved = {name: grid[name].array.take(point) for name in grid.columns}
        return background.take(row).assign(moved), point, row_weights[row]

    return weighted_sums(fit, len(grid), len(grid) * len(background), cells, by_category)


def weighted_sums(
    fit: Fit,
    size: int,
    total: int,
    cells: Callable[[np.ndarray], tuple[Table, np.ndarray, np.ndarray]],
    by_category: bool = False,
    offsets: bool = True,
) -> Averages:
    """Add the predictor in `total` cells into `size` sums.

    `cells` takes the places of some, and gives their rows, the sum that each is in, and its weight.
    """
    model, params, part = fit.model, fit.solution.params, fit.part
    sums = params.new_zeros(size, model.layout.categories if by_category else 1, 1 + model.size)
    columns = params.new_zeros(size, len(model.layout.part(part).fixed_names))
    step = max(64, rows_at_once(fit) // sums.shape[1])
    for start in range(0, total, step):
        table, point, weight = cells(np.arange(start, min(start + step, total)))
        design = fit.encoder.encode(table, groups=False, random=False)
        rows, share = model.prepare(design), torch.from_numpy(weight)[:, None]
        points = torch.from_numpy(point)
        columns.index_add_(0, points, share * torch.tensor(design.part(part).fixed))
        eta, (tangents, index) = (
            model.fixed(params, rows, part),
            model.fixed_tangents(params, rows, part),
        )
        eta = eta if offsets else eta - torch.tensor(design.part(part).offset)
        found = torch.cat([eta[:, None] - fit.hidden_intercept, tangents], dim=1)[:, None]
        if by_category:
            found = _probabilities(fit, eta, tangents)
            index = torch.cat([index, torch.arange(model.size)[model.shape_slice]])
        along = found.new_zeros(size, *found.shape[1:]).index_add_(
            0, points, share[..., None] * found
        )
        sums.index_add_(2, torch.cat([index.new_zeros(1), 1 + index]), along)
    return Averages(sums[..., 0].flatten(), sums[..., 1:].flatten(0, 1), columns)


def _probabilities(fit: Fit, eta: Tensor, tangents: Tensor) -> Tensor:
    """(rows, categories, ...): each one, then its slopes along the tangents and in the shapes."""
    link, gaps = fit.model.family.link, fit.solution.params[fit.model.shape_slice].exp()
    passed = (torch.arange(len(gaps) + 1)[:, None] > torch.arange(len(gaps))) * gaps
    below = passed.sum(dim=1) - eta[:, None]
    density = link.slope(below)[..., None]
    cumulative = torch.cat(
        [link.mean(below)[..., None], -density * tangents[:, None], density * passed], dim=2
    )
    cumulative = torch.nn.functional.pad(cumulative, (0, 0, 1, 1))
    cumulative[:, -1, 0] = 1
    return cumulative.diff(dim=1)
