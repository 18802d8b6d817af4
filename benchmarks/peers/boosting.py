"""GPBoost: boosted trees with a random intercept."""

from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import cached, timed

TREES = [
    {"learning_rate": rate, "num_leaves": leaves, "min_data_in_leaf": 10, "verbose": -1}
    for rate, leaves in [(0.1, 2), (0.03, 4), (0.01, 4), (0.01, 12), (0.003, 31), (0.03, 31)]
]
PATIENCE = 50


def predict(
    data: pd.DataFrame,
    training: np.ndarray,
    response: str,
    group: str,
    family: str,
    rounds: int,
    output: Path,
) -> dict:
    """Every row's predicted `mean`, the chosen `rounds` and the `seconds` taken, from the cache.

    The trees' size, the learning rate and the rounds (at most `rounds`) are chosen on a fifth of
    the training rows; then all are fitted.
    """

    def compute() -> dict:
        found, seconds = timed(_fit, data, training, response, group, family, rounds)
        return {**found, "seconds": seconds}

    settings = f"{version('gpboost')} {response} {group} {family} {rounds}"
    key = [data.assign(training=training), settings, Path(__file__).read_text()]
    return cached(output, "gpboost", key, compute)


def early_stopped(
    data: pd.DataFrame, inputs: list[str], new: pd.DataFrame
) -> tuple[np.ndarray, int]:
    """The chance that y is 1 in the new rows, and the rounds, with the trees at their defaults.

    The rounds are chosen on a fifth of the rows; then all are fitted.
    """
    x, y, groups = data[inputs].to_numpy(), data.y.to_numpy(float), data.g.to_numpy()
    boost = partial(_boost, x, y, groups, "bernoulli_logit", "auto", {"verbose": -1})
    validation = np.random.default_rng(0).random(len(y)) < 0.2
    steps = boost(~validation, 1000, validation).best_iteration or 1000
    found = boost(slice(None), steps).predict(
        new[inputs].to_numpy(), group_data_pred=new.g.to_numpy(), pred_latent=False
    )
    return found["response_mean"], steps


def _boost(x, y, groups, family, categorical, trees, rows, steps, validation=None):
    import gpboost

    effects = gpboost.GPModel(group_data=groups[rows], likelihood=family)
    table = gpboost.Dataset(x[rows], y[rows], categorical_feature=categorical)
    options = {"categorical_feature": categorical, "verbose_eval": False}
    if validation is not None:
        effects.set_prediction_data(group_data_pred=groups[validation])
        options["valid_sets"] = table.create_valid(x[validation], y[validation])
        options["early_stopping_rounds"] = PATIENCE
    return gpboost.train(dict(trees), table, steps, effects, **options)


def _fit(data, training, response, group, family, rounds) -> dict:
    inputs = data.drop(columns=[response, group])
    labels = [name for name in inputs if not pd.api.types.is_numeric_dtype(inputs[name])]
    codes = {name: pd.factorize(inputs[name], sort=True)[0] for name in labels}
    x = inputs.assign(**{name: np.where(c < 0, np.nan, c) for name, c in codes.items()})
    x, y, groups = x.to_numpy(float), data[response].to_numpy(float), pd.factorize(data[group])[0]
    categorical = [inputs.columns.get_loc(name) for name in labels] or "auto"
    boost = partial(_boost, x, y, groups, family, categorical)
    validation = training & (np.random.default_rng(0).random(len(y)) < 0.2)
    trials = [(trees, boost(trees, training & ~validation, rounds, validation)) for trees in TREES]
    trees, best = min(trials, key=lambda trial: min(trial[1].best_score["valid_0"].values()))
    steps = best.best_iteration or rounds
    found = boost(trees, training, steps).predict(x, group_data_pred=groups, pred_latent=False)
    return {"mean": found["response_mean"].tolist(), "rounds": steps}
