"""Scores on rows that the model has not seen."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.api import glmm
from ngmm.devices import on_cpu
from ngmm.errors import DataError
from ngmm.families import Binomial, Family
from ngmm.families.links import FLOOR
from ngmm.families.lookup import as_family
from ngmm.families.parts import check_parts
from ngmm.fitting.progress import Progress
from ngmm.formula import Table, as_table, learn
from ngmm.formula.encodings.sides import ARGUMENTS
from ngmm.formula.language.parts import PART_OF, given_parts
from ngmm.results.record.fit import Fit
from ngmm.results.record.predictions import predict
from ngmm.results.refits.bootstrap import check_count
from ngmm.results.refits.folds import SPLITS, Rows, deal

_REMEDIES = {"future": "A forecast needs time as a number in every term, and not as a factor."}


@on_cpu
def cross_validate(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    split: str = "groups",
    folds: int = 5,
    seed: int = 0,
    *,
    group: str | None = None,
    coordinates: Any = None,
    progress: bool | str = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Score a model on rows that it has not seen, by fitting it without each fold in turn.

    Each fold's model is fitted from the start, with its own knots, scalings and levels. So a level
    of a linear factor that occurs in only one fold is an error.

    Args:
        formula, data, family: The model, the table and the response's distribution, as in
            `ngmm.glmm`.
        split: What to hold out. `"groups"` holds out whole groups, and so scores predictions for
            new ones. `"rows"` holds out some rows of each group. `"future"` cuts the later half of
            each group's times into spells, and forecasts each from the rows before it. `"blocks"`
            holds out areas of a map.
        folds: The number of folds. Under `"future"`, short groups give fewer.
        seed: The same rows, groups and seed give the same folds.
        group: The grouping factor, or the column, to split by. By default it is the formula's
            first. Give it for a model with no random term, so that it gets the same folds as its
            rivals.
        coordinates: The column of times for `"future"`, or the columns of places for `"blocks"`. By
            default, these are those of the model's process.
        progress: Whether to show a progress bar, as in `ngmm.glmm`.
        **options: Any other arguments of `ngmm.glmm`.

    Returns:
        A frame with a row for each fold. `nobs` counts the rows that were scored, and `logp` is
        their mean log predictive density, of which more is better. The last column is the family's
        usual loss, which is `rmse`, `log_loss` or `deviance`.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> formula = "Reaction ~ Days + ar1(Days | Subject)"
        >>> ngmm.cross_validate(formula, sleep, split="future", folds=2)["nobs"].tolist()
        [36.0, 54.0]
    """
    if split not in SPLITS:
        raise ValueError(f"split must be 'groups', 'rows', 'future' or 'blocks', not {split!r}.")
    check_count("folds", folds, 2)
    family, whole = as_family(family), as_table(data)
    # This chooses the usable rows and nothing else: each fold's fit learns its own encodings.
    names = (*ARGUMENTS, *PART_OF, "missing", "residual", "random")
    given = {name: options.pop(name) for name in names if name in options}
    check_parts(family, parts := given_parts(given))
    given = {name: x for name, x in given.items() if name not in PART_OF} | parts
    encoder, design, table = learn(formula, whole, family.support, **given)
    rows = Rows(encoder.layout, design, whole.take(design.rows), group, coordinates)
    fold_of, scores = deal(rows, split, folds, np.random.default_rng(seed)), []
    folds = int(fold_of.max()) + 1
    options |= {**encoder.arguments, "seed": seed, "progress": False}
    with Progress(progress) as bar:
        bar.stage("Cross-validation", folds)
        for fold in range(folds):
            try:
                is_known = fold_of < fold if split == "future" else fold_of != fold
                fit = glmm(formula, table.take(is_known), family, **options)
                scores.append(_score(fit._fit, table.take(fold_of == fold)))
            except DataError as error:
                raise DataError(
                    f"Fold {fold} cannot be scored from the other folds. {error} "
                    + _REMEDIES.get(split, "Merging rare levels, or using more folds, may help.")
                ) from error
            bar.advance()
    return pd.DataFrame(scores, pd.RangeIndex(folds, name="fold"))


def _score(fit: Fit, held: Table) -> dict[str, float]:
    design, family = fit.encoder.encode(held, response=True), fit.family
    observed = np.round(design.y * design.weight) if family.support == "binomial" else design.y
    if (categories := fit.encoder.categories) is not None:
        observed = categories[design.y.astype(np.int64)].to_numpy()
    logp, weights = (
        fit.forecaster.predictive(held, "posterior").logp(observed).to_numpy(),
        design.count * design.weight,
    )
    scores = {"nobs": design.count.sum(), "logp": np.average(logp, weights=design.count)}
    if categories is not None:
        return scores | {"log_loss": -scores["logp"]}
    mean = predict(fit, held).to_numpy()
    has_deviance = fit.model.is_simple and family.has_deviance
    if family.support == "binomial":
        binomial = family if fit.model.is_simple else Binomial()
        scores["log_loss"] = -np.average(
            _kernel(binomial, design.y, mean, fit.dispersion), weights=weights
        )
    elif family.support == "real" or not has_deviance:
        scores["rmse"] = np.sqrt(np.average((design.y - mean) ** 2, weights=weights))
    else:
        kernel = _kernel(family, design.y, mean, fit.dispersion)
        saturated = _kernel(family, design.y, design.y.clip(min=FLOOR), fit.dispersion)
        scale = 1.0 if family.support == "count" else fit.dispersion
        scores["deviance"] = 2 * scale * weights @ (saturated - kernel) / design.count.sum()
    return scores


def _kernel(family: Family, y: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    if family.support == "binomial":
        mean = mean.clip(FLOOR, 1 - np.finfo(float).eps)
    response, means, scale = (torch.tensor(x, dtype=torch.float64) for x in (y, mean, dispersion))
    return family.log_kernel(response, family.link(means), scale).numpy()
