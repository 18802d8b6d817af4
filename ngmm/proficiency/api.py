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
    """Fit students' proficiencies from their scores on partial credit items.

    In each domain, proficiency is f(x) + gamma g(z) + residual, with a standard normal gamma for
    each school and domain.

    Args:
        formula: with no response, as in `"~ nn(grade, age) + (1 | school)"`.
        students: a row a student, in any form that `glmm` takes.
        responses: on the students' index, a column an item: 0, 1, ..., or NaN where not given.
        items: the columns `item` and `domain`, and any of `max_score`, `delta1`, `delta2`, ...
            Given step difficulties are held fixed, and the others are estimated.
        missing: what to do with missing values in `students`, as in `glmm`.
        covariance: of the residuals across domains. `"isotropic"` has one variance for all;
            `"full"` is for linear models with no random term.
        method: as in `glmm`. `Quadrature(nodes=10, adaptive=False)` is the paper's rule, for
            students and schools alike.
        training, networks, seed, progress: as in `glmm`.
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
