"""The one door to prediction: data in, labelled results out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.errors import DataError
from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.fitting.estimate import Solution
from ngmm.formula import Design, Encoder, Table, as_table
from ngmm.formula.plan import columns_of
from ngmm.likelihood.methods import Method
from ngmm.likelihood.mixed import first_scaled
from ngmm.prediction.arguments import check_choice, check_draws, generators
from ngmm.prediction.effects.base import Posteriors
from ngmm.prediction.effects.conditioning import condition
from ngmm.prediction.effects.correlated import CorrelatedPosteriors
from ngmm.prediction.effects.reported import effect_names
from ngmm.prediction.estimability import Estimability
from ngmm.prediction.posterior import Posterior
from ngmm.prediction.predictive.averaged import AveragedRows, Draws
from ngmm.prediction.predictive.categories import as_labels
from ngmm.prediction.predictive.correlated import CorrelatedRows, normalised
from ngmm.prediction.predictive.distribution import Predictive
from ngmm.prediction.predictive.mixed import MixedRows
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.prediction.predictive.response import ConditionalResponse
from ngmm.prediction.predictive.rows import PredictiveRows
from ngmm.prediction.rows import RowIndex, evaluate
from ngmm.prediction.unseen import warn_of_unseen_effects
from ngmm.priors.base import RESIDUAL
from ngmm.priors.learned import Components
from ngmm.terms.enlargement import Enlargement
from ngmm.terms.linear import as_tensor
from ngmm.terms.linearised import linearised

_EFFECTS = ("posterior", "marginal", "zero")


@dataclass(frozen=True)
class Uncertainty:
    """Weighted draws of the parameters, and what the effects' posteriors need under each."""

    params: Tensor  # (draws, parameters)
    weights: Tensor
    design: Design
    method: Method


@dataclass(frozen=True)
class Forecaster:
    solution: Solution
    encoder: Encoder
    posteriors: Posteriors
    estimability: Estimability
    enlargement: Enlargement | None = None

    def predict(
        self, data: Any, which: str, effects: str, offset: Any = None, exposure: Any = None
    ) -> pd.Series | pd.DataFrame:
        """As `NGMMResults.predict`, but an ordinal linear predictor still holds the intercept."""
        self._check_which(which)
        design, index = self._encode(
            data, effects, offset=offset, exposure=exposure, weights=self.mean_reads_weights(which)
        )
        predictive = self._predictive(self._enlarged(design), effects, which, means_only=True)
        if self.mean_reads_weights(which):
            self._require_visits(predictive)
        if which == "linear":
            return index.series(predictive.linear, which)
        if (categories := self.encoder.categories) is not None:
            return pd.DataFrame(
                index.array(predictive.probabilities()).T, index.index, categories.copy()
            )
        if which in ("mean", "conditional"):
            warn_of_unseen_effects(predictive, self.posteriors, self.solution.model)
        return index.series(predictive.mean, which)

    def predictive(
        self,
        data: Any,
        effects: str,
        offset: Any = None,
        exposure: Any = None,
        uncertainty: Uncertainty | None = None,
    ) -> Predictive:
        sides = {"offset": offset, "exposure": exposure, "weights": self._reads_weights}
        design, index = self._encode(data, effects, **sides)
        design = self._enlarged(design)
        rows, model = self._predictive(design, effects), self.solution.model
        self._require_visits(rows)
        if uncertainty is not None:
            if (
                len(design.codes) == 1 and not model.is_correlated
            ):  # then only the rows' own groups bear on them
                ((group, codes),) = design.codes.items()
                own = uncertainty.design.take(np.isin(uncertainty.design.codes[group], codes))
                uncertainty = replace(uncertainty, design=own)
            under = partial(self._under_draw, uncertainty, design, effects)
            rows = _averaged(rows, under, uncertainty.weights)
        return Predictive(rows, index, self.encoder)

    def _enlarged(self, design: Design) -> Design:
        if self.enlargement is None or not len(design):
            return design
        return self.enlargement.added_to(design, self.solution.model, self.solution.params)

    def _under_draw(
        self, uncertainty: Uncertainty, design: Design, effects: str, draw: int
    ) -> PredictiveRows:
        model, groups = self.solution.model, self.solution.model.layout.groups
        model = linearised(model, self.solution.params)
        solution = replace(self.solution, model=model, params=uncertainty.params[draw])
        is_seen = any((design.codes[x] < len(labels)).any() for x, labels in groups.items())
        if model.is_correlated:
            posteriors = condition(solution, uncertainty.method, uncertainty.design)
            return replace(self, solution=solution, posteriors=posteriors)._predictive(
                design, effects
            )
        if effects != "posterior" or not is_seen:
            effects = "marginal" if effects == "posterior" else effects
            return replace(self, solution=solution)._predictive(design, effects)
        posteriors = condition(solution, uncertainty.method, uncertainty.design)
        return replace(self, solution=solution, posteriors=posteriors)._predictive(design, effects)

    def posterior(self, group: str | None = None, part: str = MAIN) -> Posterior:
        model = self.solution.model
        groups, own = model.layout.groups, model.layout.groups_of(part)
        group = self._group(own[0] if group is None and len(own) == 1 else group, part)
        is_linear = model.density._quadratic and all(x.part == MAIN for x in model.layout.random)
        return Posterior(
            self.posteriors,
            list(model.integrated).index(group),
            groups[group],
            effect_names(self.solution, group, part),
            approximate=self.solution.integrator.is_approximation and not is_linear,
            centres=self._centres(len(groups[group])) if part == MAIN else None,
        )

    def _centres(self, groups: int) -> Tensor | None:
        """The learnt mean of each training group's effect."""
        if (learned := self.solution.model.learned) is None:
            return None
        own = self.solution.params[self.solution.model.prior_span]
        return learned[1].mean(own, learned[1].seen_outputs(torch.arange(groups)))

    def random_effects(self, group: str, part: str = MAIN) -> pd.DataFrame:
        return pd.DataFrame(self.posterior(group, part).mean())

    def random_sd(self, data: Any, group: str | None = None, part: str = MAIN) -> pd.Series:
        """The prior standard deviation of each row's random part: one factor's, or all of it."""
        model = self.solution.model
        groups = [*model.integrated, *filter(None, [model.folded])]
        own = {spec.group for spec in self.solution.model.layout.random if spec.part == part}
        chosen = [x for x in groups if x in own] if group is None else [group]
        if group not in (None, *own):
            self._group(group, part)
        table = as_table(data)
        design = self.encoder.encode(table, groups=False)
        self.estimability.check(design, table, fixed=False)
        loadings = self._predictive(design, "marginal").loadings_on(part)
        squares = (loadings[groups.index(name)].square().sum(dim=1) for name in chosen)
        variance = sum(squares, torch.zeros(len(design), dtype=torch.float64))
        return RowIndex(table.index, design.rows).series(variance.sqrt(), "sd")

    def quantile_residuals(self, data: Any, seed: Any) -> pd.Series:
        design, index = self._encode(data, "posterior", response=True)
        return index.series(torch.from_numpy(self.residuals(design, seed).quantile), "residual")

    def residuals(self, design: Design, seed: Any, as_normal: bool = False) -> Residuals:
        rows, model = self._predictive(design, "posterior"), self.solution.model
        if RESIDUAL not in model.priors:
            rows = rows.as_normal() if as_normal and not model.is_correlated else rows
            return Residuals.of(rows, as_tensor(design.y), generators(seed)[1])
        found = Residuals.of(rows, as_tensor(design.y), generators(seed)[1])
        return normalised(
            found, self._standard(design, "zero"), model, design, self.solution.params
        )

    def conditional_sd(self, design: Design) -> Tensor:
        """Of each response, with the effects at their posterior means."""
        rows = self._predictive(design, "posterior").as_normal()
        variance = rows.response.variance(torch.arange(len(design)), rows.fixed[:, None])[:, 0]
        return (variance if self._reads_weights else variance / as_tensor(design.weight)).sqrt()

    def encode_means(self, data: Any, offset: Any, exposure: Any) -> tuple[Design, RowIndex]:
        """Rows whose means in a typical group are wanted."""
        sides = {"offset": offset, "exposure": exposure, "weights": self.mean_reads_weights()}
        return self._encode(data, "zero", **sides)

    def simulate(self, data: Any, n: int, seed: Any) -> pd.DataFrame:
        """Responses with new effects each time, a column a draw. Binomial ones are successes."""
        design, index = self._encode(data, "posterior", weights=self._reads_weights)
        draws = index.array(self._simulate(design, n, seed))
        frame = pd.DataFrame(as_labels(draws, categories := self.encoder.categories).T, index.index)
        if categories is None or categories.dtype.kind in "biuf":
            return frame
        return frame.astype(pd.CategoricalDtype(categories, ordered=True))

    def simulate_design(self, design: Design, n: int, seed: Any) -> np.ndarray:
        """The same draws as (n, rows) values for `Design.y`."""
        draws = self._simulate(design, n, seed)
        return draws / design.weight if self.solution.model.family.support == "binomial" else draws

    def mean(self, design: Design, effects: str) -> Tensor:
        return self._predictive(design, effects).mean

    def mean_slopes(
        self, design: Design, effects: str
    ) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
        """The derivatives of each row's mean in each fixed part and in its loadings."""
        check_choice("effects", effects, ("marginal", "zero"))
        rows = self._predictive(design, effects)
        if not isinstance(rows, MixedRows):
            return self._slopes(rows)
        fixed, loadings = zip(*map(self._slopes, rows.within), strict=True)
        _, means, sds = self._components
        each = [first_scaled(z, sd) for (z,), sd in zip(loadings, sds, strict=True)]
        for z, own, mean in zip(each, fixed, means, strict=True):
            z[:, 0] += mean * own[MAIN]
        by_loadings = (rows.log_weights.exp()[..., None] * torch.stack(each)).sum(dim=0)
        return {part: rows.average(x[part] for x in fixed) for part in fixed[0]}, (by_loadings,)

    def _slopes(self, rows: PredictiveRows) -> tuple[dict[str, Tensor], tuple[Tensor, ...]]:
        model = self.solution.model
        # Under the prior, a predictor's loadings matter only through their length.
        random = rows.random_predictors if rows.loadings else ()
        sds = {x: torch.cat(rows.loadings_on(x), dim=1).norm(dim=1) for x in random}
        fixed = {MAIN: rows.fixed, **rows.response.others}

        def mean(fixed: dict[str, Tensor], sds: dict[str, Tensor]) -> Tensor:
            response = replace(rows.response, others={x: fixed[x] for x in model.parts})
            loadings = (torch.stack(list(sds.values()), dim=1),) if sds else ()
            parts = (tuple(sds),) if rows.parts else ()
            return PredictiveRows(response, fixed[MAIN], loadings, rows.codes[:1], None, parts).mean

        def slope(part: str, is_sd: bool) -> Tensor:
            step, own = 1e-3 * (model.unit if part == MAIN else 1), sds if is_sd else fixed
            moved = (own | {part: own[part] + by} for by in (step, -step))
            above, below = (mean(fixed, x) if is_sd else mean(x, sds) for x in moved)
            return (above - below) / (2 * step)

        by_loadings = tuple(torch.zeros_like(z) for z in rows.loadings)
        for part, sd in sds.items():
            ratio = (slope(part, is_sd=True) / sd).masked_fill(sd == 0, 0)[:, None]
            for total, z in zip(by_loadings, rows.loadings_on(part), strict=True):
                total += z * ratio
        if isinstance(rows, CorrelatedRows):  # its loadings hold the prior's standard deviations
            given = zip(by_loadings, rows.krigings[MAIN].conditionals, strict=True)
            by_loadings = tuple(x * own.variance.sqrt()[:, None] for x, own in given)
        return {part: slope(part, is_sd=False) for part in fixed}, by_loadings

    def shape_slopes(self, design: Design, effects: str) -> Tensor:
        """(rows, shapes and any shared dispersion): the derivatives of each row's mean in those."""
        model, params = self.solution.model, self.solution.params
        found = params.new_zeros(len(design), model.size - model.shape_slice.start)
        # Leroux's rho sets the variance of an area's effect, and so moves a marginal mean.
        has_rho = effects != "zero" and any(x.size for x in model.layout.priors.values())
        for k in range(found.shape[1] if self.shapes_move_mean or model.learned or has_rho else 0):
            step = 1e-3 * (torch.arange(model.size) == model.shape_slice.start + k).double()
            moved = (replace(self.solution, params=params + x) for x in (step, -step))
            above, below = (replace(self, solution=x).mean(design, effects) for x in moved)
            found[:, k] = (above - below) / 2e-3
        return found

    @property
    def shapes_move_mean(self) -> bool:
        """Whether the mean depends on the dispersion or the shapes, as a truncated one does."""
        model = self.solution.model
        return model.is_truncated or not model.family.link_gives_mean

    def mean_reads_weights(self, which: str = "mean") -> bool:
        """A truncated mean depends on the trials or the weight, and so does the lognormal's."""
        model = self.solution.model
        is_truncated = "hurdle" in model.layout.arguments and model.family.support in (
            "binomial",
            "nonnegative",
        )
        return which in ("mean", "conditional") and (is_truncated or model.family.mean_reads_weight)

    def _require_visits(self, rows: PredictiveRows) -> None:
        model = self.solution.model
        if rows.response.weight.isnan().any():
            raise DataError(
                f"{model.layout.processes[RESIDUAL].label} has a variance only at the visits that "
                "it was fitted to. Give each row one of those, or fit with ar1 or ou."
            )

    def _check_which(self, which: str) -> None:
        check_choice("which", which, ("mean", "linear", "conditional", ZERO, DISPERSION))
        model = self.solution.model
        if which == ZERO and ZERO not in model.parts:
            raise ValueError(
                "which='zero' needs a fit with zero_inflation= or hurdle=. For the chance of a "
                "zero, use predictive(...).cdf(0)."
            )
        if which == DISPERSION and not model.family.is_dispersed:
            raise ValueError(f"The {model.family.name} family has no dispersion. Leave which= out.")

    @property
    def _reads_weights(self) -> bool:
        """A count's weight scales its log likelihood, and is no part of its distribution."""
        return self.solution.model.family.support != "count"

    def _group(self, group: Any, part: str) -> str:
        groups = self.solution.model.layout.groups_of(part)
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

    def _predictive(
        self, design: Design, effects: str, which: str = "mean", means_only: bool = False
    ) -> PredictiveRows:
        """With `means_only`, variances may be left out where the mean does not depend on them."""
        if not (self.solution.model.is_correlated and len(design)):
            rows, learned = self._standard(design, effects, which), self.solution.model.learned
            is_mixed = learned and learned[1].count > 1 and rows.loadings
            return MixedRows.of(rows, self._components) if is_mixed else rows
        assert isinstance(self.posteriors, CorrelatedPosteriors)
        rows, posteriors = self._standard(design, effects, which), self.posteriors
        if posteriors.solution is not self.solution:  # the prior's parameters may have been moved
            posteriors = posteriors.under(self.solution)
        means_only = means_only and (which == "linear" or rows.response.is_linear)
        return CorrelatedRows.of(rows, posteriors, design, effects, means_only)

    @property
    def _components(self) -> Components:
        model = self.solution.model
        assert model.learned is not None
        return model.learned[1].components(self.solution.params[model.prior_span])

    def _standard(self, design: Design, effects: str, which: str = "mean") -> PredictiveRows:
        """The rows as they are under standard priors."""
        check_choice("effects", effects, _EFFECTS)
        model = self.solution.model
        predictor = evaluate(
            self.solution, replace(design, random=()) if effects == "zero" else design
        )
        weight = (
            as_tensor(design.weight) if self._reads_weights else torch.ones_like(predictor.fixed)
        )
        groups = model.integrated if predictor.loadings else ()
        parts = tuple(model.targets(group) for group in groups)
        density = model.fitted_density(self.solution.params)
        return PredictiveRows(
            ConditionalResponse(density, predictor.dispersion, weight, predictor.others, which),
            predictor.fixed,
            predictor.loadings,
            tuple(as_tensor(design.codes.get(group, design.rows)) for group in groups),
            self.posteriors if effects == "posterior" and groups and len(design) else None,
            parts if any(x != MAIN for own in parts for x in own) else (),
        )

    def _simulate(self, design: Design, n: int, seed: Any) -> np.ndarray:
        check_draws(n, len(design))
        return self._predictive(design, "marginal").sample(int(n), generators(seed))


def _averaged(
    rows: PredictiveRows, under: Callable[[int], PredictiveRows], weights: Tensor
) -> PredictiveRows:
    """Averaging takes each random part as normal, so a mixture's components are averaged apart."""
    if not isinstance(rows, MixedRows):
        return AveragedRows.of(rows, Draws(under, weights))
    drawn = cache(under)

    def component(k: int, draw: int) -> PredictiveRows:
        found = drawn(draw)
        assert isinstance(found, MixedRows)
        return found.within[k]

    each = (Draws(partial(component, k), weights) for k in range(len(rows.within)))
    return replace(rows, within=tuple(map(AveragedRows.of, rows.within, each)))
