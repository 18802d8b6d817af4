"""The results of `latent`."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.errors import DataError, DataWarning, warn
from ngmm.formula import Encoder, Table
from ngmm.proficiency import scoring
from ngmm.proficiency.calibration import Calibration, Population
from ngmm.proficiency.family import FixedNodes
from ngmm.proficiency.plot import item_map
from ngmm.proficiency.population import linear_effects
from ngmm.proficiency.posterior import Posterior
from ngmm.proficiency.rasch import Answers, Rasch
from ngmm.proficiency.responses import NOT_GIVEN, read_scores
from ngmm.proficiency.stacking import stack
from ngmm.proficiency.summary import summarise
from ngmm.results.coefficients import Coefficients
from ngmm.results.criteria import Criteria
from ngmm.results.figures import count
from ngmm.results.render import Summary

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure

_MOST_VALUES = 10**8


class LatentResults(Criteria):
    """A fitted proficiency model. Proficiencies and difficulties are in logits."""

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

    def summary(self, alpha: float = 0.05) -> Summary:
        """Prints as text, and shows as HTML in a notebook."""
        return summarise(self, alpha)

    def proficiency(self) -> pd.DataFrame:
        """Each student's posterior mean, a column a domain."""
        return self._frame("proficiency()", 0)

    def proficiency_sd(self) -> pd.DataFrame:
        """Each student's posterior standard deviation, a column a domain."""
        return self._frame("proficiency_sd()", 1)

    def plausible_values(self, n: int = 5, seed: int = 0) -> pd.DataFrame:
        """Joint posterior draws for all students. The columns are (domain, draw), from draw 1."""
        index, domains = self._training("plausible_values()")[0].index, self._items.domains
        most = max(1, _MOST_VALUES // (len(index) * len(domains)))
        if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= most:
            raise ValueError(f"n must be a whole number from 1 to {most:,}, not {n!r}.")
        with torch.inference_mode(False):
            draws = self._posterior.sample(int(n), np.random.default_rng(seed))
        columns = pd.MultiIndex.from_product([domains, range(1, n + 1)], names=["domain", "draw"])
        return pd.DataFrame(draws.numpy().reshape(len(index), -1), index.copy(), columns)

    def score(self, students: Any, responses: Any) -> pd.DataFrame:
        """How well the fit foretells the responses of students who were not in it, by domain.

        Each student is foretold from their covariates, and their school's posterior if it was
        seen. `accuracy` is the share of responses that were the likeliest score. `nll` is minus
        the log marginal likelihood of the students' responses, divided by their number.
        """
        items, full = self._items, self._calibration.full
        scores, design = read_scores(responses, students, items), self._encoder.encode(students)
        if not (scores[design.rows] != NOT_GIVEN).any():
            raise DataError(
                "No student has both a response and every input, so none can be scored."
            )
        if lacking := len(scores) - len(design):
            warn(f"Not scored, for missing inputs: {count(lacking, 'student')}.", DataWarning)
        with torch.inference_mode(False):
            rasch = Rasch(items, Answers(items, scores[design.rows]))
            model, rows = self._solution.model, stack(design, len(items.domains), full)
            # Only the terms are read, and any family with or without a dispersion would do.
            model = replace(model, family=FixedNodes(rasch, 1))
            predictor = model.predictor(self._solution.params, model.prepare(rows))
            groups, nodes = next(iter(rows.codes.values()), None), self._population.nodes
            return scoring.score(rasch, predictor, self._calibration.variance, groups, nodes)

    def plot_items(self) -> "Figure":
        """The students' proficiencies beside the items' difficulties, a panel a domain."""
        self._training("plot_items()")
        return item_map(self._calibration, self.proficiency(), self.proficiency_sd())

    def save(self, path: "str | PathLike[str]", data: bool = True) -> None:
        """Write one file for `ngmm.load`. `data=False` leaves out the students and their scores."""
        from ngmm import storage

        storage.save(self, path, data)

    def __repr__(self) -> str:
        return f"<LatentResults of {self.formula!r}: {count(self.nobs, 'student')}>"

    def _coefficients(self, alpha: float = 0.05) -> list[pd.DataFrame]:
        """A table for each domain, with NaN for what was dropped as collinear."""
        names, kept = self._encoder.layout.fixed_names, self._solution.model.linear.kept
        table = Coefficients(self._calibration.estimate).table(alpha).set_axis(kept.nonzero()[0])
        places = np.arange(len(kept)).reshape(len(self._items.domains), len(names))
        return [table.reindex(own).set_axis(pd.Index(names, dtype=str)) for own in places]

    def _by_domain(self, column: str) -> pd.DataFrame:
        parts = [table[column] for table in self._coefficients()]
        return pd.concat(parts, axis=1).set_axis(self._items.domains.copy(), axis=1)

    def _training(self, purpose: str) -> tuple[Table, np.ndarray]:
        if self._data is None:
            raise ValueError(
                f"This fit was saved with data=False, so {purpose} needs the training rows, which "
                "it does not hold. Load a copy that was saved with its data, or fit it again."
            )
        return self._data

    def _frame(self, purpose: str, moment: int) -> pd.DataFrame:
        index = self._training(purpose)[0].index
        with torch.inference_mode(False):
            values: Tensor = self._posterior.proficiency[moment].view(len(index), -1)
        return pd.DataFrame(values.numpy(), index.copy(), self._items.domains.copy(), copy=True)

    @cached_property
    def _posterior(self) -> Posterior:
        table, scores = self._training("this")
        answers = Answers(self._items, scores)
        return Posterior(self._calibration, answers, self._encoder.encode(table))

    def _state(self, data: bool = True) -> dict[str, Any]:
        """What a saved file holds. Only "data" has a value for each student."""
        return {
            "calibration": self._calibration,
            "population": self._population,
            "encoder": self._encoder,
            "data": self._data if data else None,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what can be computed again."""
        return {name: value for name, value in vars(self).items() if name != "_posterior"}
