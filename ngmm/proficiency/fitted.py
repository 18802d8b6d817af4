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
        """The number of students who were used, whether or not they have any responses.

        Example:
            >>> fit.nobs
            300
        """
        return self._population.students

    @property
    def params(self) -> pd.DataFrame:
        """The linear coefficients, as a frame with a column for each domain.

        A coefficient that was dropped as collinear is NaN.

        Example:
            >>> round(float(fit.params.loc["books", "math"]))
            1
        """
        return self._by_domain("estimate")

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of `params`, which allow for the estimated difficulties.

        Example:
            >>> round(float(fit.bse.loc["books", "math"]), 1)
            0.1
        """
        return self._by_domain("se")

    @property
    def domains(self) -> pd.DataFrame:
        """A frame that describes the population, with a row for each domain.

        Beside some counts, it has the `mean` and `sd` of proficiency, the `school_sd` of a model
        with schools, and the `residual_sd`. `reliability` is the share of the tested students'
        variance that their posterior means hold.

        Example:
            >>> round(float(fit.domains.loc["math", "residual_sd"]))
            1
        """
        return self._population.domains.copy()

    @property
    def items(self) -> pd.DataFrame:
        """The table of items, with every difficulty filled in.

        The standard errors of estimated difficulties are in `se1`, `se2` and so on. Give the table
        as `items=` to put another sample on the same scale.

        Example:
            >>> fit.items.columns.tolist()
            ['item', 'domain', 'max_score', 'delta1', 'se1', 'estimated', 'responses']
        """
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
        """The covariance of a student's residuals across the domains, as a square frame.

        Example:
            >>> fit.cov_resid.round().to_dict()
            {'math': {'math': 1.0}}
        """
        model, domains = self._solution.model, self._items.domains
        covariance = self._calibration.variance * np.eye(len(domains))
        if self._calibration.full:
            root = model.effects(self._solution.params, *model.layout.groups)[1].numpy()
            covariance = root @ root.T
        return pd.DataFrame(covariance, domains.copy(), domains.copy())

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of the schools' linear effects, as a dict of frames by factor.

        The effects in different domains are independent.

        Example:
            >>> fit.cov_re["school"].shape
            (1, 1)
        """
        found = {}
        for group in self.n_groups:
            labels, roots = linear_effects(self._calibration, self._encoder.layout)
            found[group] = pd.DataFrame(torch.block_diag(*roots @ roots.mT).numpy(), labels, labels)
        return found

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The posterior means of the schools' effects, as a dict of frames by factor.

        A frame has a row for each school and a column for each domain. With random slopes, the
        columns are the pairs (domain, effect).

        Example:
            >>> fit.random_effects["school"].shape
            (20, 1)
        """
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
