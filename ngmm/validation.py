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
from ngmm.formula import Design, Layout, Table, as_table, learn
from ngmm.formula.encodings.sides import ARGUMENTS
from ngmm.formula.language.parts import PART_OF, given_parts
from ngmm.results.record.fit import Fit
from ngmm.results.record.predictions import predict
from ngmm.results.refits.bootstrap import check_count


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
    progress: bool | str = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Fit without each fold in turn, and score the fold. The result has a row a fold.

    split: "groups" holds out whole groups; "rows" holds out some rows of each group.
    group: the grouping factor, or the column, to split by. By default, the formula's first.
    options: as for `glmm`.

    `logp` is the mean log predictive density of a row. Beside it stands the family's usual loss:
    `rmse`, `log_loss` or `deviance`. The same rows, groups and seed give the same folds.
    """
    if split not in ("groups", "rows"):
        raise ValueError(f"split must be 'groups' or 'rows', not {split!r}.")
    check_count("folds", folds, 2)
    family, whole = as_family(family), as_table(data)
    # This chooses the usable rows and nothing else: each fold's fit learns its own encodings.
    given = {
        name: options.pop(name) for name in (*ARGUMENTS, *PART_OF, "missing") if name in options
    }
    check_parts(family, parts := given_parts(given))
    given = {name: x for name, x in given.items() if name not in PART_OF} | parts
    encoder, design, table = learn(formula, whole, family.support, **given)
    codes = _codes(encoder.layout, design, whole, group, split)
    deal = _deal_groups if split == "groups" else _deal_rows
    fold_of, scores = deal(codes, folds, np.random.default_rng(seed)), []
    options |= {**encoder.arguments, "seed": seed, "progress": False}
    with Progress(progress) as bar:
        bar.stage("Cross-validation", folds)
        for fold in range(folds):
            try:
                fit = glmm(formula, table.take(fold_of != fold), family, **options)
                scores.append(_score(fit._fit, table.take(fold_of == fold)))
            except DataError as error:
                raise DataError(
                    f"Fold {fold} cannot be scored from the other folds. {error} "
                    "Merging rare levels, or using more folds, may help."
                ) from error
            bar.advance()
    return pd.DataFrame(scores, pd.RangeIndex(folds, name="fold"))


def _codes(layout: Layout, design: Design, data: Table, group: Any, split: str) -> np.ndarray:
    """Groups numbered as they first appear, so that a column splits as a factor of it does."""
    group = next(iter(layout.groups), None) if group is None else group
    if group in layout.groups:
        return pd.factorize(design.codes[group])[0]
    if group is not None:
        codes = pd.factorize(data.take(design.rows).values(group))[0]
        if (codes < 0).any():
            raise DataError(f"Some rows have no '{group}', so they have no fold. Drop them.")
        return codes
    if split == "groups":
        raise ValueError(
            "The formula has no random term, so there are no groups to hold out. Name a column of "
            "labels, as in group='school', or use split='rows'."
        )
    return np.zeros(len(design), dtype=np.int64)


def _deal_groups(codes: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    if (groups := codes.max() + 1) < folds:
        raise DataError(f"{groups} groups cannot fill {folds} folds. Use fewer folds.")
    return rng.permutation(groups)[codes] % folds


def _deal_rows(codes: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """In turn through each group, so it is always seen. A group's only row is never held out."""
    order = np.lexsort((rng.random(len(codes)), codes))
    order = order[np.bincount(codes)[codes[order]] > 1]
    if len(order) < folds:
        raise DataError(
            f"Only {len(order)} rows share their group with another, which cannot fill {folds} "
            "folds. Use split='groups', or fewer folds."
        )
    fold_of = np.full(len(codes), -1)
    fold_of[order] = np.arange(len(order)) % folds
    return fold_of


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
