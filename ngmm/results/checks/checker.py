"""`fit.check()`: the rows that are tested, and the notes that come of it."""

from dataclasses import astuple, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ngmm.fitting.estimate import Estimate
from ngmm.fitting.subsample import subsample
from ngmm.formula import Design, Encoder, NetworkInputs
from ngmm.prediction import Forecaster, condition
from ngmm.prediction.estimability import Estimability
from ngmm.results.checks import residual_tests as tests

ROWS = 10_000  # any fault that is large enough to matter is clear in so many


class Checker:
    def __init__(self, estimate: Estimate, encoder: Encoder, design: Design) -> None:
        self.model, solution = estimate.solution.model, estimate.solution
        self.is_counted = bool((design.count != 1).any())
        self.design = _unfolded(design) if self.is_counted else subsample(design, ROWS, 0)
        posteriors = condition(solution, estimate.settings.method, self.design)
        forecaster = Forecaster(solution, encoder, posteriors, Estimability(self.model, None))
        self.rows = forecaster.residuals(self.design, seed=0)

    @cached_property
    def dispersion(self) -> tests.Check:
        return tests.dispersion(self.model, self.rows)

    def table(self) -> pd.DataFrame:
        model, rows = self.model, self.rows
        found = {
            "dispersion": self.dispersion,
            "zeros": tests.zeros(model, rows),
            "tails": tests.tails(model, rows),
            "unequal variance": tests.unequal_variance(model, rows, self._inputs()),
            "correlation": tests.Check()
            if self.is_counted
            else tests.correlation(rows, self.design.codes),
        }
        columns = ["statistic", "pvalue", "advice"]
        return pd.DataFrame(map(astuple, found.values()), pd.Index(found, name="check"), columns)

    def _inputs(self) -> dict[str, np.ndarray]:
        """Each data column that a term reads on its own, as that term has it."""
        layout, design, found = self.model.layout, self.design, {}
        for part in self.model.part_slices:
            sources, fixed = layout.part(part).fixed_columns, design.part(part).fixed
            for read in dict.fromkeys(x for x in sources if len(x) == 1):
                columns = fixed[:, [x == read for x in sources]]
                levels, codes = np.unique(columns, axis=0, return_inverse=True)
                found[read[0]] = codes if len(levels) <= columns.shape[1] + 1 else columns[:, 0]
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
