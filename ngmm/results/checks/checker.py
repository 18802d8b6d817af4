"""`fit.check()`: the rows that are tested, and the notes that come of it."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from ngmm.families.arguments import MAIN
from ngmm.fitting.cov_types.robust import holding_factor
from ngmm.fitting.estimate import Estimate
from ngmm.fitting.learned.evidence import evidence_of
from ngmm.fitting.learned.stage import with_positive_sd
from ngmm.fitting.review.priors import is_noiseless
from ngmm.fitting.source import LocalSource
from ngmm.fitting.subsample import subsample
from ngmm.formula import Design, Encoder, NetworkInputs
from ngmm.prediction import Forecaster, condition
from ngmm.prediction.arguments import generators
from ngmm.prediction.estimability import Estimability
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.results.checks import effect_tests
from ngmm.results.checks import residual_tests as tests
from ngmm.results.checks.remedies import Remedies
from ngmm.results.checks.space import space
from ngmm.terms.model import Model

ROWS = 10_000  # any fault that is large enough to matter is clear in so many
_MOST_GROUPS = 1000  # whose likelihoods are searched for a shape
_NO_EXCESS = 1.1  # well under the dispersion at which the check fails
_FEW_COUNTS = 20  # counts under this are few enough to be ordered categories


@dataclass(frozen=True, eq=False)
class Checker:
    """The checks of one fit, on a sample of its rows. An error in one becomes its advice."""

    estimate: Estimate
    encoder: Encoder
    all_rows: Design

    def table(self) -> pd.DataFrame:
        """Return a row for each check that needs no more than the fit."""
        checks: dict[str, Callable[[], tests.Check]] = {
            "dispersion": lambda: self.dispersion,
            "zeros": lambda: tests.zeros(self.rows, self.remedies),
            "tails": lambda: tests.tails(self.rows, self.remedies),
            "unequal variance": lambda: tests.unequal_variance(
                self.rows, self._inputs, self.remedies
            ),
            "correlation": self._correlation,
            "between": self._between,
            "effects": self._normality,
        }
        if is_noiseless(self.estimate.solution):  # its residuals are only rounding
            checks = dict.fromkeys(checks, tests.Check)
        return _table(checks)

    def space(self, places: np.ndarray, names: list[str]) -> pd.DataFrame:
        """Return the row of the check of near places. `places` are those of all the rows."""

        def check() -> tests.Check:
            own = places[np.searchsorted(self.all_rows.rows, self.design.rows)]
            effects = {name: (self.design.codes[name], x) for name, x in self._draws.items()}
            return space(own, names, self.rows.centred, effects, self.remedies)

        return _table({"space": check})

    def overdispersion(self) -> tests.Check:
        """Return `dispersion`, unless normal draws of the effects, which are cheap, show none."""

        def check() -> tests.Check:
            rough = self.forecaster.residuals(self.design, seed=0, as_normal=True)
            ratio = tests.dispersion(rough, {}, self.remedies).statistic
            return self.dispersion if ratio > _NO_EXCESS else tests.Check()

        return _attempt("dispersion", check)

    @property
    def model(self) -> Model:
        return self.estimate.solution.model

    @cached_property
    def design(self) -> Design:
        """The rows that are tested."""
        return _unfolded(self.all_rows) if self._is_counted else subsample(self.all_rows, ROWS, 0)

    @cached_property
    def forecaster(self) -> Forecaster:
        solution = self.estimate.solution
        posteriors = condition(solution, self.estimate.settings.method, self.design)
        return Forecaster(solution, self.encoder, posteriors, Estimability(self.model, None))

    @cached_property
    def remedies(self) -> Remedies:
        model, design = self.model, self.all_rows
        is_plain = model.family.support == "count" and not model.parts and not design.offset.any()
        return Remedies(
            model,
            self.estimate.settings,
            self.encoder.part_formulas,
            can_cluster=holding_factor(LocalSource(model.layout, design)) is not None,
            can_be_ordinal=is_plain and bool(design.y.max() < _FEW_COUNTS),
        )

    @cached_property
    def rows(self) -> Residuals:
        return self.forecaster.residuals(self.design, seed=0)

    @cached_property
    def dispersion(self) -> tests.Check:
        return tests.dispersion(self.rows, self._inputs, self.remedies)

    @property
    def _is_counted(self) -> bool:
        return bool((self.all_rows.count != 1).any())

    def _correlation(self) -> tests.Check:
        """Test neighbouring rows, which have no meaning under frequency weights."""
        if self._is_counted:
            return tests.Check()
        return tests.correlation(self.rows, self.design.codes, self._inputs, self.remedies)

    def _between(self) -> tests.Check:
        factors = [x for x in self._intercepts if x not in self.model.layout.learned]
        rows = self.design, self.all_rows
        return effect_tests.between(self.estimate, self.encoder, *rows, factors, self.remedies)

    def _normality(self) -> tests.Check:
        draws = {k: x for k, x in self._draws.items() if k not in self.model.layout.learned}
        model, evidence = self.model, None
        is_lone = len(draws) == len(model.factors) == 1 and not model.is_correlated
        if is_lone and self.estimate.solution.integrator.on_grid and model.rank(*draws) == 1:
            solution = with_positive_sd(self.estimate.solution)
            evidence = evidence_of(solution, self.design, self.estimate.settings.method)
            evidence = evidence.take(np.unique(self.design.codes[next(iter(draws))])[:_MOST_GROUPS])
        return effect_tests.normality(draws, evidence, self.remedies)

    @cached_property
    def _intercepts(self) -> list[str]:
        """The grouping factors whose first effect is an intercept of the main formula."""
        layout = self.model.layout
        firsts = {x.group: x for x in reversed(layout.random) if x.group in layout.groups}
        return [
            name
            for name, spec in reversed(firsts.items())
            if spec.part == MAIN and (spec.network or spec.names[0] == "Intercept")
        ]

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        """One posterior draw of each independent factor's first gamma; NaN where it has no rows."""
        found, related = {}, self.model.layout.priors
        for name in (x for x in self._intercepts if x not in related):
            posteriors, place = self.forecaster.posteriors, list(self.model.integrated).index(name)
            groups = [torch.arange(0) for _ in self.model.integrated]
            groups[place] = seen = torch.from_numpy(np.unique(self.design.codes[name]))
            draws = posteriors.draw(groups, 1, generators(0)[1])[place][:, 0, 0]
            sign = posteriors.directions[place][seen, 0, 0].sum().sign()
            found[name] = np.full(len(self.model.layout.groups[name]), np.nan)
            found[name][seen.numpy()] = (draws * (sign or 1)).numpy()
        return found

    @cached_property
    def _inputs(self) -> dict[str, np.ndarray]:
        """Each data column that a term reads on its own, as that term has it."""
        layout, design, found = self.model.layout, self.design, {}
        for part in self.model.part_slices:
            sources, fixed = layout.part(part).fixed_columns, design.part(part).fixed
            for read in dict.fromkeys(x for x in sources if len(x) == 1):
                columns = fixed[:, [x == read for x in sources]]
                levels, codes = np.unique(columns, axis=0, return_inverse=True)
                is_factor = len(levels) <= columns.shape[1] + 1
                found[read[0]] = codes.reshape(-1) if is_factor else columns[:, 0]
        specs = [*layout.networks, *(spec.network for spec in layout.random)]
        for spec, inputs in zip(specs, (*design.networks, *design.random), strict=True):
            if spec is not None and isinstance(inputs, NetworkInputs):
                names, values = (
                    (*spec.numeric, *spec.categorical),
                    (*inputs.numbers.T, *inputs.codes.T),
                )
                found |= {x: y for x, y in zip(names, values, strict=True) if x in spec.columns}
        return found


def _table(checks: dict[str, Callable[[], tests.Check]]) -> pd.DataFrame:
    with torch.inference_mode(False), torch.no_grad():
        found = [astuple(_attempt(name, check)) for name, check in checks.items()]
    return pd.DataFrame(found, pd.Index(checks, name="check"), ["statistic", "pvalue", "advice"])


def _attempt(name: str, check: Callable[[], tests.Check]) -> tests.Check:
    """Run a check. The summary and the saved file matter more than any one of them."""
    try:
        return check()
    except Exception as error:  # A user's own family, for one, can raise anything.
        cause = f"{type(error).__name__}: {error}".strip(": .")
        return tests.Check(advice=f"The check of '{name}' failed to run, with {cause}.")


def _unfolded(design: Design) -> Design:
    """Repeat rows by their frequency weights, and thin them alike if they are too many."""
    whole = np.ceil(design.count)
    share = min(ROWS / design.count.sum(), 1) * design.count / whole
    copies = np.random.default_rng(0).binomial(whole.astype(np.int64), share)
    rows = np.repeat(np.arange(len(design)), copies if copies.any() else 1)
    return replace(design.take(rows), count=np.ones(len(rows)))
