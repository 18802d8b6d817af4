"""The posteriors of one grouping factor's effects, as users meet them."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError
from ngmm.formula.data import labels as matching
from ngmm.prediction.arguments import check_choice, check_draws, generators, tails
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.mixed import MixedPosteriors
from ngmm.prediction.random_part.blend import Blend
from ngmm.prediction.random_part.rows import RandomParts, of_effect


@methods_on_cpu
class Posterior:
    """The posterior of each group's random effects, as `fit.posterior` returns it.

    The effects are on the scale of the linear predictor, and the fitted parameters are taken as
    known. A term `(nn(z) | g)` shows one effect, which is its value averaged over the group's
    training rows.

    Attributes:
        labels: The groups' labels, as an index.
        effects: The names of the effects, as a tuple.
        approximate: Whether these are the normal approximations of a fit by Laplace's method or by
            expectation propagation.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> subjects = fit.posterior("Subject")
        >>> len(subjects.labels), subjects.effects, subjects.approximate
        (18, ('Intercept',), False)
    """

    def __init__(
        self,
        posteriors: Posteriors,
        factor: int,
        labels: pd.Index,
        effects: dict[str, int],
        approximate: bool,
        centres: Tensor | None = None,
    ) -> None:
        self._posteriors, self._factor = posteriors, factor
        self.labels, self.effects, self.approximate = labels, tuple(effects), approximate
        self._places = list(effects.values())  # among the effects of all the formulas
        self._parts: dict[int, RandomParts | Blend] = {}
        self._centres = torch.zeros(len(labels), len(effects), dtype=torch.float64)
        if centres is not None:  # a learnt mean, which is the first effect's
            self._centres[:, 0] = centres

    def mean(self, effect: str | None = None) -> pd.Series | pd.DataFrame:
        """Compute each group's posterior mean.

        Args:
            effect: The name of one effect. By default, all are given.

        Returns:
            A series on the groups' labels, or for several effects a frame with a column for each.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.posterior().mean()["S308"]), 1)
            40.6
        """
        mean = self._posteriors.moments[self._factor].mean
        return self._labelled((self._directions @ mean[..., None])[..., 0] + self._centres, effect)

    def sd(self, effect: str | None = None) -> pd.Series | pd.DataFrame:
        """Compute each group's posterior standard deviation.

        Args:
            effect: The name of one effect. By default, all are given.

        Returns:
            A series on the groups' labels, or for several effects a frame with a column for each.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> round(float(fit.posterior().sd()["S308"]), 1)
            9.4
        """
        covariance = self._posteriors.moments[self._factor].covariance
        variance = ((self._directions @ covariance) * self._directions).sum(dim=2)
        return self._labelled(variance.clamp(min=0).sqrt(), effect)

    def interval(self, level: float = 0.95, effect: str | None = None) -> pd.DataFrame:
        """Compute a central posterior interval for each group.

        Args:
            level: The posterior probability of each interval.
            effect: The name of one effect. By default, all are given.

        Returns:
            A frame whose `["lower"]` and `["upper"]` each have the shape of `mean()`.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.posterior().interval().loc["S308"].round().tolist()
            [22.0, 59.0]
        """
        q = torch.tensor(tails(level), dtype=torch.float64).repeat(len(self.labels), 1)
        ends = q.new_zeros(2, len(self.labels), len(self.effects))
        for place in self._chosen(effect):
            for distribution, at, rows in self._part(place).split(torch.arange(len(self.labels))):
                ends[:, at, place] = distribution.quantile(rows, q[at]).T
        lower, upper = (self._labelled(end + self._centres, effect) for end in ends)
        return pd.concat({"lower": lower, "upper": upper}, axis=1)

    def density(self, label: Any, points: Any, effect: str | None = None) -> np.ndarray:
        """Evaluate one group's posterior density.

        Args:
            label: The group's label.
            points: The values of the effect at which to evaluate it.
            effect: The name of one effect. By default, all are given.

        Returns:
            An array in the shape of `points`. With several effects, a last axis holds the marginal
            density of each.

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.posterior().density("S308", [0, 40]).round(2).tolist()
            [0.0, 0.04]
        """
        group = matching.match(str(self.labels.name), self.labels, pd.Index([label]))
        if group[0] < 0:
            raise DataError(
                f"'{self.labels.name}' has no group {label!r}. Its groups are "
                f"{matching.show(self.labels)}."
            )
        values = np.array(points, dtype=np.float64)
        u = torch.from_numpy(values.reshape(1, -1))
        found = [
            distribution.log_density(rows, u - self._centres[group[0], place])
            .exp()
            .masked_fill(u.isinf(), 0)
            .view(values.shape)
            for place in self._chosen(effect)
            for distribution, _, rows in self._part(place).split(torch.tensor([int(group[0])]))
        ]
        return (found[0] if len(found) == 1 else torch.stack(found, dim=-1)).numpy()

    def sample(self, n: int = 1, seed: Any = None, effect: str | None = None) -> np.ndarray:
        """Draw the effects of all the groups from their joint posterior.

        Args:
            n: The number of draws.
            seed: A whole number or a numpy generator. By default, each call gives new draws.
            effect: The name of one effect. By default, all are given.

        Returns:
            An array of shape (n, groups), or for several effects (n, groups, effects).

        Example:
            >>> import ngmm
            >>> sleep = ngmm.datasets.load("sleepstudy")
            >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
            >>> fit.posterior().sample(100, seed=0).shape
            (100, 18)
        """
        chosen = self._chosen(effect)
        check_draws(n, len(self.labels) * len(self.effects))
        groups = [torch.arange(0) for _ in self._posteriors.moments]
        groups[self._factor] = torch.arange(len(self.labels))
        gamma = self._posteriors.draw(groups, int(n), generators(seed)[1])[self._factor]
        draws = (gamma @ self._directions[:, chosen].transpose(1, 2)).transpose(0, 1)
        return (draws + self._centres[:, chosen]).squeeze(2).contiguous().numpy()

    def __repr__(self) -> str:
        kind = "a Gaussian approximation" if self.approximate else "exact"
        return (
            f"<Posterior of {', '.join(self.effects)} in {len(self.labels):,} groups of "
            f"{self.labels.name}: {kind}>"
        )

    @property
    def _directions(self) -> Tensor:
        return self._posteriors.directions[self._factor][:, self._places]

    def _part(self, place: int) -> RandomParts | Blend:
        posteriors, effect = self._posteriors, self._places[place]
        if place not in self._parts:
            self._parts[place] = (
                Blend.of(posteriors, effect)
                if isinstance(posteriors, MixedPosteriors)
                else of_effect(posteriors, self._factor, effect)
            )
        return self._parts[place]

    def _chosen(self, effect: str | None) -> list[int]:
        if effect is None:
            return list(range(len(self.effects)))
        check_choice("effect", effect, self.effects)
        return [self.effects.index(effect)]

    def _labelled(self, values: Tensor, effect: str | None) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(values.numpy(), index=self.labels, columns=list(self.effects))
        chosen = self._chosen(effect)
        return frame.iloc[:, chosen[0]] if len(chosen) == 1 else frame
