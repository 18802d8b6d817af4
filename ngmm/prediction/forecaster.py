"""The one door to prediction: data in, labelled results out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.fitting.estimate import Solution
from ngmm.formula import Design, Encoder, Table, as_table
from ngmm.formula.plan import columns_of
from ngmm.prediction.arguments import check_choice, check_draws, generators
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.reported import effect_names
from ngmm.prediction.estimability import Estimability
from ngmm.prediction.posterior import Posterior
from ngmm.prediction.predictive.distribution import Predictive
from ngmm.prediction.predictive.residuals import quantile_residuals
from ngmm.prediction.predictive.response import Response
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.prediction.rows import RowIndex, evaluate
from ngmm.terms.linear import as_tensor

_EFFECTS = ("posterior", "marginal", "zero")


@dataclass(frozen=True)
class Forecaster:
    solution: Solution
    encoder: Encoder
    posteriors: Posteriors
    estimability: Estimability

    def predict(
        self, data: Any, which: str, effects: str, offset: Any = None, exposure: Any = None
    ) -> pd.Series:
        """The mean response, which for a binomial row is a probability; or the linear predictor."""
        check_choice("which", which, ("mean", "linear"))
        design, index = self._encode(data, effects, offset=offset, exposure=exposure)
        predictive = self._predictive(design, effects)
        return index.series(predictive.mean if which == "mean" else predictive.linear, which)

    def predictive(
        self, data: Any, effects: str, offset: Any = None, exposure: Any = None
    ) -> Predictive:
        sides = {"offset": offset, "exposure": exposure, "weights": self._reads_weights}
        design, index = self._encode(data, effects, **sides)
        return Predictive(self._predictive(design, effects), index, self.encoder)

    def posterior(self, group: str | None = None) -> Posterior:
        model = self.solution.model
        groups = model.layout.groups
        group = self._group(next(iter(groups)) if group is None and len(groups) == 1 else group)
        is_linear = model.family.name == "gaussian" and model.family.link.name == "identity"
        return Posterior(
            self.posteriors,
            list(groups).index(group),
            groups[group],
            effect_names(self.solution, group),
            approximate=self.solution.method in ("ep", "laplace") and not is_linear,
        )

    def random_effects(self, group: str) -> pd.DataFrame:
        return pd.DataFrame(self.posterior(group).mean())

    def random_sd(self, data: Any, group: str | None = None) -> pd.Series:
        """The prior standard deviation of each row's random part: one factor's, or all of it."""
        groups = list(self.solution.model.layout.groups)
        chosen = groups if group is None else [self._group(group)]
        table = as_table(data)
        design = self.encoder.encode(table, groups=False)
        self.estimability.check(design, table, fixed=False)
        index = RowIndex(table.index, design.rows)
        predictor = evaluate(self.solution, design)
        parts = (predictor.loadings[groups.index(name)].square().sum(dim=1) for name in chosen)
        return index.series(sum(parts, torch.zeros_like(predictor.fixed)).sqrt(), "sd")

    def quantile_residuals(self, data: Any, seed: Any) -> pd.Series:
        design, index = self._encode(data, "posterior", response=True)
        predictive = self._predictive(design, "posterior")
        y = as_tensor(design.y) * predictive.response.units
        return index.series(quantile_residuals(predictive, y, generators(seed)[1]), "residual")

    def simulate(self, data: Any, n: int, seed: Any) -> pd.DataFrame:
        """Responses with new effects each time, a column a draw. Binomial ones are successes."""
        design, index = self._encode(data, "posterior", weights=self._reads_weights)
        draws = index.array(self._simulate(design, n, seed))
        return pd.DataFrame(draws.T, index=index.index)

    def simulate_design(self, design: Design, n: int, seed: Any) -> np.ndarray:
        """The same draws as (n, rows) values for `Design.y`."""
        draws = self._simulate(design, n, seed)
        return draws / design.weight if self.solution.model.family.support == "binomial" else draws

    def mean(self, design: Design, effects: str) -> Tensor:
        return self._predictive(design, effects).mean

    def mean_slopes(self, design: Design, effects: str) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The derivatives of each row's mean in its fixed part and in its loadings."""
        check_choice("effects", effects, ("marginal", "zero"))
        predictive, step = self._predictive(design, effects), 1e-3 * self.solution.model.unit
        above, below = (
            replace(predictive, fixed=predictive.fixed + by).mean for by in (step, -step)
        )
        by_fixed = (above - below) / (2 * step)
        if not predictive.loadings:
            return by_fixed, ()
        # Under the prior the loadings matter only through their length.
        sd = torch.cat(predictive.loadings, dim=1).norm(dim=1, keepdim=True)
        above, below = (replace(predictive, loadings=(sd + by,)).mean for by in (step, -step))
        ratio = ((above - below)[:, None] / (2 * step * sd)).masked_fill(sd == 0, 0)
        return by_fixed, tuple(z * ratio for z in predictive.loadings)

    @property
    def _reads_weights(self) -> bool:
        """A count's weight scales its log likelihood, and is no part of its distribution."""
        return self.solution.model.family.support != "count"

    def _group(self, group: Any) -> str:
        groups = list(self.solution.model.layout.groups)
        if not groups:
            raise ValueError("This model has no random effects. Add a term such as (1 | group).")
        check_choice("group", group, groups)
        return group

    def _encode(self, data: Any, effects: str, **request: Any) -> tuple[Design, RowIndex]:
        check_choice("effects", effects, _EFFECTS)
        table = as_table(data)
        if effects == "posterior":
            self._require_labels(table)
        design = self.encoder.encode(
            table, groups=effects == "posterior", random=effects != "zero", **request
        )
        self.estimability.check(design, table)
        return design, RowIndex(table.index, design.rows)

    def _require_labels(self, table: Table) -> None:
        groupings = self.encoder.plan.groupings.values()
        for column in columns_of(v for grouping in groupings for v in grouping.variables):
            if column not in table.columns:
                try:
                    table.values(column)
                except DataError as absent:
                    raise DataError(
                        f"{absent} To predict without groups, use effects='marginal', which "
                        "averages over new groups, or effects='zero'."
                    ) from None

    def _predictive(self, design: Design, effects: str) -> PredictiveRows:
        check_choice("effects", effects, _EFFECTS)
        model = self.solution.model
        predictor = evaluate(
            self.solution, replace(design, random=()) if effects == "zero" else design
        )
        weight = (
            as_tensor(design.weight) if self._reads_weights else torch.ones_like(predictor.fixed)
        )
        groups = model.layout.groups if predictor.loadings else ()
        return PredictiveRows(
            Response(model.family, predictor.dispersion, weight),
            predictor.fixed,
            predictor.loadings,
            tuple(as_tensor(design.codes[group]) for group in groups),
            self.posteriors if effects == "posterior" and groups and len(design) else None,
        )

    def _simulate(self, design: Design, n: int, seed: Any) -> np.ndarray:
        check_draws(n, len(design))
        return self._predictive(design, "marginal").sample(int(n), generators(seed))
