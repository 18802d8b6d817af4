"""`fit.check()`: the rows that are tested, and the notes that come of it."""

from dataclasses import astuple, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ngmm.fitting.cov_types.robust import holding_factor
from ngmm.fitting.estimate import Estimate
from ngmm.fitting.source import LocalSource
from ngmm.fitting.subsample import subsample
from ngmm.formula import Design, Encoder, NetworkInputs
from ngmm.prediction import Forecaster, condition
from ngmm.prediction.estimability import Estimability
from ngmm.prediction.predictive.residuals import Residuals
from ngmm.results.checks import residual_tests as tests
from ngmm.results.checks.remedies import Remedies

ROWS = 10_000  # any fault that is large enough to matter is clear in so many
_NO_EXCESS = 1.1  # well under the dispersion at which the check fails
_FEW_COUNTS = 20  # counts under this are few enough to be ordered categories


class Checker:
    def __init__(self, estimate: Estimate, encoder: Encoder, design: Design) -> None:
        self.model, solution = estimate.solution.model, estimate.solution
        self.is_counted = bool((design.count != 1).any())
        self.design = _unfolded(design) if self.is_counted else subsample(design, ROWS, 0)
        posteriors = condition(solution, estimate.settings.method, self.design)
        self.forecaster = Forecaster(solution, encoder, posteriors, Estimability(self.model, None))
        layout = self.model.layout
        is_plain = self.model.family.support == "count" and not self.model.parts
        self.remedies = Remedies(
            self.model,
            estimate.settings,
            encoder.part_formulas,
            can_cluster=holding_factor(LocalSource(layout, design)) is not None,
            can_be_ordinal=is_plain
            and all([design.y.max() < _FEW_COUNTS, not design.offset.any()]),
        )

    @cached_property
    def rows(self) -> Residuals:
        return self.forecaster.residuals(self.design, seed=0)

    @cached_property
    def dispersion(self) -> tests.Check:
        return tests.dispersion(self.rows, self._inputs, self.remedies)

    def overdispersion(self) -> tests.Check:
        """`dispersion`, unless normal draws of the effects, which cost little, show no excess."""
        rough = self.forecaster.residuals(self.design, seed=0, as_normal=True)
        ratio = tests.dispersion(rough, {}, self.remedies).statistic
        return self.dispersion if ratio > _NO_EXCESS else tests.Check()

    def table(self) -> pd.DataFrame:
        rows, remedies = self.rows, self.remedies
        found = {
            "dispersion": self.dispersion,
            "zeros": tests.zeros(rows, remedies),
            "tails": tests.tails(rows, remedies),
            "unequal variance": tests.unequal_variance(rows, self._inputs, remedies),
            "correlation": tests.Check()
            if self.is_counted
            else tests.correlation(rows, self.design.codes, remedies),
        }
        columns = ["statistic", "pvalue", "advice"]
        return pd.DataFrame(map(astuple, found.values()), pd.Index(found, name="check"), columns)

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
                found[read[0]] = codes if is_factor else columns[:, 0]
        specs = [*layout.networks, *(spec.network for spec in layout.random)]
        for spec, inputs in zip(specs, (*design.networks, *design.random), strict=True):
            if spec is not None and isinstance(inputs, NetworkInputs):
                names, values = (
                    (*spec.numeric, *spec.categorical),
                    (*inputs.numbers.T, *inputs.codes.T),
                )
                found |= {x: y for x, y in zip(names, values, strict=True) if x in spec.columns}
        return found


def _unfolded(design: Design) -> Design:
    """Rows repeated by their frequency weights, and thinned alike if they are too many."""
    whole = np.ceil(design.count)
    share = min(ROWS / design.count.sum(), 1) * design.count / whole
    copies = np.random.default_rng(0).binomial(whole.astype(np.int64), share)
    rows = np.repeat(np.arange(len(design)), copies if copies.any() else 1)
    return replace(design.take(rows), count=np.ones(len(rows)))
