"""The estimates of a proficiency model, as labelled tables."""

import numpy as np
import pandas as pd
import torch

from ngmm.formula import Encoder, Table
from ngmm.proficiency.calibration import Calibration, Population
from ngmm.proficiency.population import linear_effects
from ngmm.results.interface.criteria import Criteria
from ngmm.results.record.coefficients import Coefficients


class Fitted(Criteria):
    def __init__(
        self,
        calibration: Calibration,
        population: Population,
        encoder: Encoder,
        data: tuple[Table, np.ndarray] | None,
    ) -> None:
        self._calibration, self._population, self._encoder = calibration, population, encoder
        self._solution, self._items = calibration.estimate.solution, calibration.items
        self._data = data  # the training students and their scores

    @property
    def nobs(self) -> int:
        """The students used, with or without responses."""
        return self._population.students

    @property
    def params(self) -> pd.DataFrame:
        """The linear coefficients, a column a domain; NaN where one was dropped as collinear."""
        return self._by_domain("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors, which allow for the estimated difficulties."""
        return self._by_domain("se")

    @property
    def domains(self) -> pd.DataFrame:
        """Counts, the mean and spread of proficiency, and its reliability: a row a domain."""
        return self._population.domains.copy()

    @property
    def items(self) -> pd.DataFrame:
        """The item table with every difficulty filled in. It can be given as `items=` again."""
        items, calibration = self._items, self._calibration
        columns = {
            "item": items.names,
            "domain": items.domains[items.domain],
            "max_score": items.steps,
            **{f"delta{m}": x for m, x in enumerate(items.difficulties.T, 1)},
            **{f"se{m}": x for m, x in enumerate(calibration.errors.T, 1)},
            "estimated": calibration.estimated.any(axis=1),
            "responses": self._population.responses,
        }
        return pd.DataFrame(columns, copy=True)

    @property
    def cov_resid(self) -> pd.DataFrame:
        """The covariance of a student's residuals across the domains."""
        model, domains = self._solution.model, self._items.domains
        covariance = self._calibration.variance * np.eye(len(domains))
        if self._calibration.full:
            root = model.effects(self._solution.params, *model.layout.groups)[1].numpy()
            covariance = root @ root.T
        return pd.DataFrame(covariance, domains.copy(), domains.copy())

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of the linear school effects, which are independent across domains."""
        found = {}
        for group in self.n_groups:
            labels, roots = linear_effects(self._calibration, self._encoder.layout)
            found[group] = pd.DataFrame(torch.block_diag(*roots @ roots.mT).numpy(), labels, labels)
        return found

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Posterior means: a row a school, and a column a domain (and effect, if several)."""
        effects = self._population.effects
        return {} if effects is None else {group: effects.copy() for group in self.n_groups}

    def _coefficients(self, alpha: float = 0.05) -> list[pd.DataFrame]:
        """A table for each domain, with NaN for what was dropped as collinear."""
        names, kept = self._encoder.layout.fixed_names, self._solution.model.linear.kept
        table = Coefficients(self._calibration.estimate).table(alpha).set_axis(kept.nonzero()[0])
        places = np.arange(len(kept)).reshape(len(self._items.domains), len(names))
        return [table.reindex(own).set_axis(pd.Index(names, dtype=str)) for own in places]

    def _by_domain(self, column: str) -> pd.DataFrame:
        parts = [table[column] for table in self._coefficients()]
        return pd.concat(parts, axis=1).set_axis(self._items.domains.copy(), axis=1)
