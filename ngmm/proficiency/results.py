"""The results of `latent`."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ngmm.devices import methods_on_cpu
from ngmm.errors import DataError, DataWarning, warn
from ngmm.formula import Table
from ngmm.prediction.estimability import Estimability
from ngmm.proficiency import scoring
from ngmm.proficiency.family import FixedNodes
from ngmm.proficiency.fitted import Fitted
from ngmm.proficiency.plot import item_map
from ngmm.proficiency.posterior import StudentPosterior
from ngmm.proficiency.rasch import Answers, Rasch
from ngmm.proficiency.responses import NOT_GIVEN, read_scores
from ngmm.proficiency.stacking import stack, with_plain_effects
from ngmm.proficiency.summary import summarise
from ngmm.results.display.formatting import count
from ngmm.results.display.render import Summary

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure

_MOST_VALUES = 10**8


@methods_on_cpu
class LatentResults(Fitted):
    """A fitted model of proficiency, as `ngmm.latent` returns it.

    Proficiencies and difficulties are in logits. The examples of its own members go on from this
    one, in which 300 simulated students of 20 schools answer six items.

    Example:
        >>> import numpy as np, pandas as pd, ngmm
        >>> rng, school = np.random.default_rng(0), np.arange(300) // 15
        >>> students = pd.DataFrame({"books": rng.normal(size=300), "school": school})
        >>> ability = rng.normal(students["books"] + rng.normal(size=20)[school])
        >>> is_right = rng.logistic(ability[:, None], size=(300, 6)) > 0
        >>> scores = pd.DataFrame(is_right.astype(int), columns=[*"abcdef"])
        >>> items = pd.DataFrame({"item": scores.columns, "domain": "math"})
        >>> fit = ngmm.latent("~ books + (1 | school)", students, responses=scores, items=items)
        >>> fit.n_groups
        {'school': 20}
    """

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the fit: its domains and coefficients, with notes on any doubts.

        Args:
            alpha: One minus the level of the coefficients' intervals.

        Returns:
            A `Summary`, which prints as text, and shows as HTML in a notebook.

        Example:
            >>> "books" in fit.summary().as_text()
            True
        """
        return summarise(self, alpha)

    def proficiency(self) -> pd.DataFrame:
        """Estimate each student's proficiency, by its posterior mean.

        These means are shrunk, so use `plausible_values` to describe the spread of a population.

        Returns:
            A frame with a row for each student, and a column for each domain.

        Example:
            >>> fit.proficiency().shape
            (300, 1)
        """
        return self._frame("proficiency()", 0)

    def proficiency_sd(self) -> pd.DataFrame:
        """Compute the posterior standard deviation of each student's proficiency.

        Returns:
            A frame with a row for each student, and a column for each domain.

        Example:
            >>> round(float(fit.proficiency_sd()["math"].mean()), 1)
            0.7
        """
        return self._frame("proficiency_sd()", 1)

    def plausible_values(self, n: int = 5, seed: int = 0) -> pd.DataFrame:
        """Draw all the students' proficiencies from their joint posterior.

        Within one draw, the students of a school share its effect. The fitted parameters are taken
        as known.

        Args:
            n: The number of draws.
            seed: The same seed gives the same draws.

        Returns:
            A frame with a row for each student. Its columns are the pairs (domain, draw), with the
            draws numbered from 1.

        Example:
            >>> fit.plausible_values(5)["math"].shape
            (300, 5)
        """
        index, domains = self._training("plausible_values()")[0].index, self._items.domains
        most = max(1, _MOST_VALUES // (len(index) * len(domains)))
        if isinstance(n, bool) or not isinstance(n, Integral) or not 1 <= n <= most:
            raise ValueError(f"n must be a whole number from 1 to {most:,}, not {n!r}.")
        with torch.inference_mode(False):
            draws = self._posterior.sample(int(n), np.random.default_rng(seed))
        columns = pd.MultiIndex.from_product([domains, range(1, n + 1)], names=["domain", "draw"])
        return pd.DataFrame(draws.numpy().reshape(len(index), -1), index.copy(), columns)

    def score(self, students: Any, responses: Any) -> pd.DataFrame:
        """Measure how well the fit predicts the responses of students who were not in it.

        Each student is predicted from their covariates, and from their school's posterior if that
        school was in the fit.

        Args:
            students: The new students, as in `ngmm.latent`.
            responses: Their scores on the fit's items, as in `ngmm.latent`.

        Returns:
            A frame by domain. `accuracy` is the share of the responses that were the likeliest
            score. `nll` is minus the log marginal likelihood of the responses, divided by their
            number.

        Example:
            >>> new = pd.DataFrame({"books": [3.0], "school": [99]})
            >>> answers = pd.DataFrame([[1, 1, 1, 0, 1, 0]], columns=scores.columns)
            >>> round(float(fit.score(new, answers).loc["math", "accuracy"]), 2)
            0.67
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
            answered = with_plain_effects(rows, len(items.domains)).take(rasch.answers.answered > 0)
            estimability = Estimability(model, self._calibration.null_spaces)
            if lost := len(np.unique(answered.rows[~estimability.rows(answered)])):
                estimability.warn(f"The proficiency of {count(lost, 'student')}")
            # Only the terms are read, and any family with or without a dispersion would do.
            model = replace(model, family=FixedNodes(rasch, 1))
            predictor = model.predictor(self._solution.params, model.prepare(rows))
            groups, nodes = next(iter(rows.codes.values()), None), self._population.nodes
            return scoring.score(rasch, predictor, self._calibration.variance, groups, nodes)

    def plot_items(self) -> "Figure":
        """Draw the students' proficiencies beside the items' difficulties.

        Returns:
            A matplotlib figure, with a panel for each domain.

        Example:
            >>> type(fit.plot_items()).__name__
            'Figure'
        """
        self._training("plot_items()")
        return item_map(self._calibration, self.proficiency(), self.proficiency_sd())

    def save(self, path: "str | PathLike[str]", data: bool = True) -> None:
        """Write the fit to one file, which `ngmm.load` reads in this release and in later ones.

        Args:
            path: The file's name. An existing file is replaced.
            data: Whether to store the students and their scores. Without them, `proficiency`,
                `proficiency_sd`, `plausible_values` and `plot_items` are errors.

        Example:
            >>> fit.save("pupils.ngmm", data=False)
            >>> ngmm.load("pupils.ngmm").nobs
            300
        """
        from ngmm import storage

        storage.save(self, path, data)

    def __repr__(self) -> str:
        return f"<LatentResults of {self.formula!r}: {count(self.nobs, 'student')}>"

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
    def _posterior(self) -> StudentPosterior:
        table, scores = self._training("this")
        answers = Answers(self._items, scores)
        return StudentPosterior(self._calibration, answers, self._encoder.encode(table))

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
