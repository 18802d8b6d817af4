"""Stationary processes of unit variance, in time or on a map.

    ar1:      rho^d                       ou:       exp(-d / range)
    matern:   exp(-r) times 1, 1 + r or 1 + r + r^2 / 3,  with r = sqrt(2 nu) d / range,

for nu = 0.5, 1.5 and 2.5, where d is the distance between two points.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ngmm.priors.base import Prior
from ngmm.priors.covariance import CovariancePrior

SMOOTHNESSES = (0.5, 1.5, 2.5)
EARTH_RADIUS = 6371.0088  # kilometres, on average
# A smooth process is all but determined by its near points. This much variance of each level's own
# keeps its precision within what float64 can factorise, and acts as that much more noise.
_JITTER = 1e-8
_SHORT_SERIES = 64  # points; in a longer one the approximation is quicker, and as good as exact
# The summed cubes of the sizes of the groups that are exact, on a line and on a map. The second
# takes about a fifth of a second a step.
_DENSE_WORK = (300**3, 800**3)
_NEIGHBOURS = {1: 16, 2: 15, 3: 20}  # by the number of axes
_RESPONSE_NEIGHBOURS = 20  # noisy neighbours say less, and cost less
_FAINT = 0.01  # a correlation this near 0 or 1 is taken to be at its boundary


@dataclass(frozen=True)
class Process(CovariancePrior):
    """Its parameter is atanh(rho) for ar1, and otherwise the log of the range over `spacing`."""

    kind: str  # "ar1", "ou" or "matern"
    nu: float
    is_nu_free: bool  # whether the likelihood chooses nu
    sphere: bool  # whether coordinates are longitudes and latitudes; distances are then chords
    axes: int
    spacing: float  # the typical distance from a point to its nearest neighbour
    extent: float  # the greatest distance within a group
    exact: int
    neighbours: int
    largest: int = 0  # the points of the largest group

    @classmethod
    def of(
        cls, kind: str, nu: float | None, sphere: bool, groups: np.ndarray, coordinates: np.ndarray
    ) -> "Process":
        """With its units and its approximation chosen for some rows. NaN units mean no pairs."""
        from scipy.spatial import KDTree

        axes, is_free = coordinates.shape[1], kind == "matern" and nu is None
        found = cls(kind, nu or 0.5, is_free, sphere, axes, 1.0, 1.0, 0, _NEIGHBOURS[axes], 0)
        levels = found.levels(torch.tensor(groups), 0, torch.tensor(coordinates))
        groups, points = levels.groups, levels.points.numpy()  # type: ignore[attr-defined]
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        spans = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        if not (extent := float(np.linalg.norm(spans, axis=1).max())):
            return replace(found, spacing=math.nan, extent=math.nan)
        gaps = np.diff(points[:, 0])[np.diff(groups) == 0]
        if axes > 1:
            apart = np.c_[points, 2 * extent * groups]
            gaps = KDTree(apart).query(apart[:: 1 + len(apart) // 2000], 2)[0][:, 1]
        sizes = np.sort(np.diff(starts, append=len(groups)))
        affordable = sizes[np.cumsum(sizes.astype(float) ** 3) <= _DENSE_WORK[axes > 1]]
        exact = int(affordable.max(initial=_SHORT_SERIES))
        spacing = float(np.median(gaps[gaps <= extent] if (gaps <= extent).any() else extent))
        return replace(found, spacing=spacing, extent=extent, exact=exact, largest=int(sizes[-1]))

    @property
    def is_markov(self) -> bool:  # type: ignore[override]
        return self.axes == 1 and self.nu == 0.5

    @property
    def is_approximate(self) -> bool:
        """Whether the rows that it was chosen for have a group too large to be exact."""
        return self.largest > self.exact and not self.is_markov

    @property
    def choices(self) -> int:
        return int(self.is_nu_free)

    def start(self) -> Tensor:
        """A range between the spacing and the extent, and no more than a few dozen spacings."""
        spacings = min(math.sqrt(self.extent / self.spacing), 30.0)
        rho = math.exp(-1 / (spacings * self.spacing))
        first = math.atanh(min(rho, 1 - 1e-12)) if self.kind == "ar1" else math.log(spacings)
        return torch.tensor([first], dtype=torch.float64)

    def variants(self) -> list[tuple[Prior, Tensor]]:
        if self.kind == "ar1" and self.spacing == 1:  # a search cannot pass through rho = 0
            return [(self, self.start()), (self, -torch.ones(1, dtype=torch.float64) / 2)]
        kinds = (replace(self, nu=nu) for nu in SMOOTHNESSES) if self.is_nu_free else [self]
        return [(kind, self.start()) for kind in kinds]

    def report(self, params: Tensor) -> dict[str, Tensor]:
        if self.kind == "ar1":
            return {"rho": params[0].tanh()}
        return {"range": self.spacing * params[0].exp()}

    def points(self, coordinates: Tensor) -> Tensor:
        if not self.sphere:
            return coordinates
        longitude, latitude = (
            coordinates[:, 0].remainder(360).deg2rad(),
            coordinates[:, 1].deg2rad(),
        )
        flat = torch.stack([longitude.cos(), longitude.sin()], dim=1) * latitude.cos()[:, None]
        return EARTH_RADIUS * torch.column_stack([flat, latitude.sin()])

    def nugget(self, params: Tensor) -> float:
        return 0.0 if self.is_markov else _JITTER

    def covariance(self, params: Tensor, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        if one.shape[2] == 1:
            distance = (one - other.mT).abs_()
        else:
            distance = torch.cdist(one, other, compute_mode="donot_use_mm_for_euclid_dist")
        if self.kind == "ar1":
            rho = params[0].tanh()
            slope = distance * rho ** (distance - 1).clamp(min=0) * (1 - rho**2)
            return rho**distance, slope[None]
        r = distance.mul_(math.sqrt(2 * self.nu) / self.spacing * math.exp(-float(params[0])))
        decay = r.clamp_(max=200).neg().exp_()  # denormal numbers would be slow
        if self.nu == 0.5:
            return decay, r.mul_(decay)[None]
        first, square = torch.addcmul(decay, decay, r), r.square()
        if self.nu == 1.5:
            return first, square.mul_(decay)[None]
        return torch.addcmul(first, square, decay, value=1 / 3), square.mul_(first).div_(3)[None]

    def notes(self, params: Tensor, groups: np.ndarray, points: Tensor) -> list[str]:
        distances = params.new_tensor([0, self.spacing, self.extent])[None, :, None]
        distances = distances.round() if self.kind == "ar1" else distances
        _, near, far = self.covariance(params, distances[:, :1], distances)[0][0, 0].abs().tolist()
        if near < _FAINT:
            return ["even neighbouring points are uncorrelated, so independent noise would do"]
        if far > 1 - _FAINT:
            return ["even the furthest points are perfectly correlated, so an intercept would do"]
        return []


@dataclass(frozen=True)
class WithNoise(CovariancePrior):
    """The sum of a process and of independent noise, in units of the noise's standard deviation.

    Vecchia's approximation of a normal response itself needs no factorisation at all (Katzfuss and
    Guinness, 2021). The parameters are the process's own, its loading, and the log dispersion.
    """

    process: Process
    unit: float  # of the loading
    has_noise: bool = True

    @property
    def exact(self) -> int:  # type: ignore[override]
        return self.process.exact

    neighbours = _RESPONSE_NEIGHBOURS

    @property
    def without_nugget(self) -> CovariancePrior:
        return replace(self, has_noise=False) if self.has_noise else self

    def nugget(self, params: Tensor) -> float:
        return 1.0 if self.has_noise else _JITTER * max(self._ratio(params), 1.0)

    def points(self, coordinates: Tensor) -> Tensor:
        return self.process.points(coordinates)

    def covariance(self, params: Tensor, one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        correlation, slope = self.process.covariance(params[:1], one, other)
        ratio = self._ratio(params)
        by_loading = 2 * self.unit**2 * float(params[1] / params[2].exp())
        slopes = torch.cat(
            [slope * ratio, correlation[None] * by_loading, correlation[None] * -ratio]
        )
        return correlation.mul_(ratio), slopes

    def notes(self, params: Tensor, groups: np.ndarray, points: Tensor) -> list[str]:
        return self.process.notes(params[:1], groups, points)

    def _ratio(self, params: Tensor) -> float:
        """The process's variance over the noise's."""
        return float((self.unit * params[1]) ** 2 / params[2].exp())


# Equal priors are then one object, whose levels can be shared.
with_noise = lru_cache(maxsize=8)(WithNoise)
