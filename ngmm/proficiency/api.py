"""`latent`: where the formula, the items, the likelihood and the results are wired together."""

from collections.abc import Mapping
from typing import Any

import torch

from ngmm.devices import on_cpu
from ngmm.errors import ConvergenceWarning, DataWarning, warn
from ngmm.fitting.estimate import Settings
from ngmm.fitting.progress import Progress
from ngmm.fitting.review.checks import dropped_columns
from ngmm.fitting.training import Training
from ngmm.formula import learn
from ngmm.likelihood.methods import Method
from ngmm.proficiency import checks
from ngmm.proficiency.fitting import calibrate
from ngmm.proficiency.items import read_items
from ngmm.proficiency.population import describe
from ngmm.proficiency.posterior import StudentPosterior
from ngmm.proficiency.rasch import Answers
from ngmm.proficiency.responses import read_scores, settle
from ngmm.proficiency.results import LatentResults


@on_cpu
def latent(
    formula: str,
    students: Any,
    *,
    responses: Any,
    items: Any,
    missing: str = "drop",
    covariance: str = "isotropic",
    method: Method = "auto",
    training: Training | None = None,
    networks: Mapping[str, torch.nn.Module] | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> LatentResults:
    """Estimate students' proficiencies from their test scores, backgrounds and schools.

    Scores follow the Rasch partial credit model. In each domain, such as mathematics, a student's
    proficiency is the formula's fixed part, plus the school's effect, plus a normal residual. Every
    term has its own coefficients in each domain.

    Args:
        formula: A formula with no response and at most one grouping factor, as in
            `"~ nn(grade, age) + (1 | school)"`.
        students: A table with a row for each student, and the columns that the formula names.
        responses: A table with the same rows in the same order, and a column for each item. A score
            is 0, 1, 2 and so on, or NaN where the item was not given.
        items: A table with a row for each item, and the columns `item` and `domain`. It may also
            have `max_score`, and the step difficulties `delta1`, `delta2` and so on. Those that are
            given are held fixed, and the others are estimated.
        missing: What to do with missing values in `students`, as in `ngmm.glmm`.
        covariance: The covariance of a student's residuals across the domains. `"isotropic"` makes
            them independent, with one variance. `"full"` estimates it all, for a linear model of up
            to four domains with no random term.
        method: How to integrate over the schools' effects, as in `ngmm.glmm`, though Laplace's
            method does not serve. `Quadrature(nodes=10, adaptive=False)` is the paper's rule, for
            students and schools alike.
        training, networks, seed, progress: As in `ngmm.glmm`.

    Returns:
        The fitted model, a `LatentResults`.

    Example:
        >>> import numpy as np, pandas as pd, ngmm
        >>> rng = np.random.default_rng(0)
        >>> students = pd.DataFrame({"books": rng.normal(size=300)})
        >>> ability = students[["books"]].to_numpy() + rng.normal(size=(300, 1))
        >>> scores = pd.DataFrame(rng.logistic(ability, size=(300, 6)) > 0, columns=[*"abcdef"])
        >>> items = pd.DataFrame({"item": scores.columns, "domain": "math"})
        >>> fit = ngmm.latent("~ books", students, responses=scores.astype(int), items=items)
        >>> round(float(fit.params.loc["books", "math"]))
        1
    """
    if not isinstance(covariance, str) or covariance not in ("isotropic", "full"):
        raise ValueError(f"covariance must be 'isotropic' or 'full', not {covariance!r}.")
    settings, full = Settings.checked(method, False, training, seed, networks), covariance == "full"
    listed = read_items(items)
    scores = read_scores(responses, students, listed)
    encoder, design, table = learn(formula, students, None, missing=missing)
    used, scores, notes = settle(listed, scores[design.rows])
    with torch.inference_mode(False), torch.no_grad(), Progress(progress) as bar:
        layout, answers = encoder.layout, Answers(used, scores)
        checks.refuse(layout, design, used, answers, full, method)
        calibration = calibrate(layout, design, used, answers, full, settings, bar)
        posterior = StudentPosterior(calibration, answers, design)
        population = describe(calibration, layout, design, posterior, notes)
    solution = calibration.estimate.solution
    for message in dropped_columns(solution.model):
        warn(message, DataWarning)
    for message in solution.doubts:
        warn(message, ConvergenceWarning)
    results = LatentResults(calibration, population, encoder, (table, scores))
    results._posterior = posterior
    return results
