"""A fit's attributes, each computed when it is first read."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ngmm.families import Family
from ngmm.families.arguments import DISPERSION, MAIN
from ngmm.fitting.coefficients import THRESHOLDS
from ngmm.fitting.estimate import Estimate, Solution
from ngmm.fitting.review.boundaries import INFINITE_SE
from ngmm.formula import Design, Encoder, Table
from ngmm.results.coefficients import Coefficients
from ngmm.results.criteria import Criteria
from ngmm.terms.linear import RandomLinear

if TYPE_CHECKING:  # loaded on first use, to keep `import ngmm` quick
    from ngmm.prediction import Forecaster, Posteriors
    from ngmm.prediction.estimability import Estimability, NullSpace
    from ngmm.results.checks.checker import Checker


class Fitted(Criteria):
    """`table` and `design` are the training rows. Without them, `posteriors` must be given."""

    _part = MAIN  # the formula that the coefficients and effects are those of; see `_view`

    def __init__(
        self,
        estimate: Estimate,
        encoder: Encoder,
        table: Table | None,
        design: Design | None = None,
        posteriors: "Posteriors | None" = None,
    ) -> None:
        self._estimate, self._encoder, self._table = estimate, encoder, table
        self._solution, self._model = estimate.solution, estimate.solution.model
        if design is not None:
            self._design = design
        if posteriors is not None:
            self._posteriors = posteriors

    @property
    def family(self) -> Family:
        """With its estimated shapes, such as `alpha`, `df` or `power`."""
        family = self._model.family._given(self._solution.params[self._model.shape_slice])
        return (
            copy.copy(family)
            if DISPERSION in self._model.parts
            else family._fitted(self._dispersion)
        )

    @property
    def params(self) -> pd.Series:
        """The linear coefficients."""
        return pd.Series(self._coefficients.values, self._coefficients.names.copy(), copy=True)

    fe_params = params

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN where no valid ones can be had."""
        return self._coefficients.table()["se"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        return self._coefficients.table()["statistic"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        return self._coefficients.table()["pvalue"].rename(None)

    def cov_params(self) -> pd.DataFrame:
        names = self._coefficients.names
        return pd.DataFrame(self._coefficients.covariance, names.copy(), names.copy(), copy=True)

    @property
    def thresholds(self) -> pd.Series:
        """Of an ordinal fit: link(P(y <= j)) = threshold j - the linear predictor."""
        return self._thresholds.table()["estimate"].rename(None)

    @property
    def thresholds_bse(self) -> pd.Series:
        return self._thresholds.table()["se"].rename(None)

    @property
    def reml(self) -> bool:
        return self._estimate.settings.reml

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or a correlation is 1 or -1."""
        return self._estimate.singular

    @property
    def nobs(self) -> float:
        """The rows used, counted with their frequency weights."""
        nobs = float(self._estimate.nobs)
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def scale(self) -> float:
        """The residual variance or the dispersion: 1 for counts, and NaN if it has a formula."""
        if self._model.family.support == "count":
            return 1.0
        return math.nan if DISPERSION in self._model.parts else self._dispersion

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of each grouping factor's linear random effects."""
        found = {}
        for group in self._model.layout.groups_of(self._part):
            names, root = self._model.effects(self._solution.params, group, self._part)
            found[group] = pd.DataFrame((root @ root.T).numpy(), names, names)
        return found

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Posterior means: for each grouping factor, a row a group and a column an effect."""
        groups = self._model.layout.groups_of(self._part)
        return {group: self._forecaster.random_effects(group, self._part) for group in groups}

    @property
    def _is_neural(self) -> bool:
        return bool(self._solution.network_edf)

    @property
    def _is_gaussian(self) -> bool:
        """With the identity link."""
        return (self._model.family.name, self._model.family.link.name) == ("gaussian", "identity")

    @property
    def _dispersion(self) -> float:
        return float(self._model.dispersion(self._solution.params))

    @property
    def _shape_values(self) -> dict[str, float]:
        """Student's df or Tweedie's power, whether estimated or given."""
        name = {"student_t": "df", "tweedie": "power"}.get(self.family.name)
        return {name: getattr(self.family, name)} if name else {}

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._estimate.parts.get(self._part, self._estimate))

    @property
    def _is_infinite(self) -> np.ndarray:
        """Which coefficients are on their way to a boundary of a further formula."""
        if self._part == MAIN:
            return np.zeros(len(self.params), dtype=bool)
        linear = self._model.parts[self._part]
        reach = np.abs(linear.whitening.numpy()).sum(axis=1)[linear.kept]
        return self.bse.to_numpy() > INFINITE_SE * reach

    @property
    def _thresholds(self) -> Coefficients:
        if (categories := self._encoder.categories) is None:
            raise AttributeError("Only a fit with family='ordinal' has thresholds.")
        names = tuple(f"{low}|{high}" for low, high in pairwise(categories))
        return Coefficients(replace(self._estimate.parts[THRESHOLDS], names=names))

    @property
    def _hidden_intercept(self) -> float:
        """What an ordinal model's main predictor holds inside, and users see in the thresholds."""
        is_hidden = self._model.layout.categories and self._part == MAIN
        return -float(self._estimate.parts[THRESHOLDS].coefficients[0]) if is_hidden else 0.0

    def _view(self, part: str) -> Self:
        """This fit, with another of its formulas in the place of the main one."""
        if part == self._part:
            return self
        view, own = object.__new__(type(self)), ("_coefficients", "random_effects", "parts")
        vars(view).update({name: x for name, x in vars(self).items() if name not in own})
        view._part = part
        return view

    def _part_named(self, which: str) -> str:
        """The formula that a user's `which=` means."""
        known = {"conditional": MAIN, **{part: part for part in self._model.parts}}
        if not isinstance(which, str) or which not in known:
            names = [*known, *["probabilities"] * bool(self._model.layout.categories)]
            raise ValueError(
                f"For this fit, which must be {' or '.join(map(repr, names))}, not {which!r}."
            )
        return known[which]

    def _rows(self, purpose: str) -> Table:
        """The training rows, or the reason why there are none."""
        if self._table is None:
            raise ValueError(
                f"This fit was saved with data=False, so {purpose} needs the training rows, which "
                "it does not hold. Load a copy that was saved with its data, or fit it again."
            )
        return self._table

    def _factors(self, group: str | None, purpose: str) -> list[str]:
        """The grouping factor that was named, or all of them."""
        known = list(self._model.layout.groups)
        if not known:
            raise ValueError(f"{purpose} needs a random term, such as (1 | g). This fit has none.")
        if group is not None and group not in known:
            raise ValueError(f"group must be one of {', '.join(map(repr, known))}, not {group!r}.")
        return known if group is None else [group]

    def _term_covariance(self, place: int) -> np.ndarray:
        """The block of `cov_re` for one linear term of `layout.random`, with exact zeros."""
        specs = self._model.layout.random
        group, part = specs[place].group, specs[place].part
        alike = (s for s in specs[:place] if (s.group, s.part) == (group, part) and not s.network)
        first = sum(len(s.names) for s in alike)
        own = slice(first, first + len(specs[place].names))
        covariance = self._view(part).cov_re[group].to_numpy()[own, own]
        # A variance on its boundary comes out as rounding error, in its own effect's units.
        term = self._model.random[place]
        assert isinstance(term, RandomLinear)
        unit = self._model.unit if part == MAIN else 1.0
        least = 1e-6 * unit * term.whitening.norm(dim=1).numpy() * self.singular
        kept = np.diag(covariance) >= least**2
        return np.where(np.outer(kept, kept), covariance, 0.0)

    @cached_property
    def _design(self) -> Design:
        return self._encoder.encode(self._rows("this"), response=True)

    @cached_property
    def _posteriors(self) -> "Posteriors":
        from ngmm.prediction import condition

        return condition(self._solution, self._estimate.settings.method, self._design)

    @cached_property
    def _forecaster(self) -> "Forecaster":
        from ngmm.prediction import Forecaster

        return Forecaster(self._solution, self._encoder, self._posteriors, self._estimability)

    @property
    def _estimability(self) -> "Estimability":
        from ngmm.prediction.estimability import Estimability

        return Estimability(self._model, self._null_spaces)

    @cached_property
    def _null_spaces(self) -> "dict[int, NullSpace] | None":
        from ngmm.prediction.estimability import null_spaces

        if self._table is None:
            return null_spaces(self._model, None)
        return null_spaces(self._model, lambda function: [function(self._design)])

    @cached_property
    def _spreads(self) -> dict[int, tuple[float, float, float]]:
        wanted = self._table is not None and any(s.network for s in self._model.layout.random)
        return network_spreads(self._solution, self._design) if wanted else {}

    @cached_property
    def _checker(self) -> "Checker":
        from ngmm.results.checks.checker import Checker

        return Checker(self._estimate, self._encoder, self._design)

    @cached_property
    def _checks(self) -> pd.DataFrame | None:
        """None if the fit has no rows, and was saved before there were checks."""
        return None if self._table is None else self._checker.table()

    def _state(self, data: bool = True) -> dict[str, Any]:
        """What a saved file holds. Only "data" has a value for each training row."""
        table = self._table if data else None
        return {
            "estimate": self._estimate,
            "encoder": self._encoder,
            "posteriors": None if table is not None else self._posteriors.without_rows(),
            "spreads": tuple(self._spreads.items()),
            "null_spaces": None if table is not None else self._null_spaces,
            "checks": None
            if table is not None or self._checks is None
            else self._checks.to_dict("split"),
            "data": table,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        fit = cls(
            state["estimate"], state["encoder"], state["data"], posteriors=state["posteriors"]
        )
        fit._spreads = dict(state["spreads"])
        if state["null_spaces"] is not None:
            fit._null_spaces = state["null_spaces"]
        if state["checks"] is not None:
            fit._checks = pd.DataFrame(**state["checks"]).rename_axis("check")
        return fit

    def __getstate__(self) -> dict[str, Any]:
        """Leave out whatever can be computed again."""
        caches = {
            "_forecaster",
            "_linear",
            "random_effects",
            "parts",
            "_checker",
            "_origin",
            "model",
        }
        if self._table is not None:
            caches |= {"_design", "_posteriors", "fittedvalues", "resid"}
        return {name: value for name, value in vars(self).items() if name not in caches}


def network_spreads(solution: Solution, design: Design) -> dict[int, tuple[float, float, float]]:
    """The least, root mean square and greatest |g(z)| of each network in `layout.random`."""
    model, found = solution.model, {}
    rows, first = model.prepare(design), 1 + len(model.networks)
    for place, spec in enumerate(model.layout.random):
        if spec.network:
            sd = model.value(first + place, solution.params, rows).norm(dim=1).numpy()
            typical = math.sqrt(np.average(sd**2, weights=design.count))
            found[place] = (float(sd.min()), typical, float(sd.max()))
    return found
