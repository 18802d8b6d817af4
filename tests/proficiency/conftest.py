"""Assessments with a known truth, and the model's likelihood by plain sums."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_softmax

import ngmm


def log_chances(theta, deltas):
    """The paper's partial credit equation, with the scores along a new last axis."""
    steps = np.asarray(theta)[..., None] - deltas[~np.isnan(deltas)]
    sums = np.concatenate([np.zeros_like(steps[..., :1]), steps.cumsum(axis=-1)], axis=-1)
    return log_softmax(sums, axis=-1)


@dataclass
class Assessment:
    students: pd.DataFrame
    responses: pd.DataFrame
    items: pd.DataFrame  # with the true difficulties
    theta: pd.DataFrame
    effects: pd.DataFrame

    def hiding(self, names):
        """The item table without these items' difficulties."""
        items = self.items.copy()
        items.loc[items["item"].isin(names), ["delta1", "delta2"]] = np.nan
        return items

    def names(self, domain):
        return list(self.items.loc[self.items["domain"] == domain, "item"])

    def fit(self, formula="~ x + (1 | school)", **options):
        given = {"students": self.students, "responses": self.responses, "items": self.items}
        return ngmm.latent(formula, **{**given, **options})

    def loglik(self, student, domain, theta, items):
        """log p(one student's responses in a domain | theta)."""
        total = np.zeros_like(theta)
        for item in items[items["domain"] == domain].itertuples():
            if not np.isnan(score := self.responses.at[student, item.item]):
                total += log_chances(theta, np.array([item.delta1, item.delta2]))[..., int(score)]
        return total


def simulate(
    schools,
    size,
    items,
    seed=0,
    *,
    school_sd=(0.8, 0.5),
    sd=0.7,
    correlation=0.0,
    curve=0.0,
    slope=0.0,
):
    """Two domains, with x's coefficients 0.6 and -0.3 and the intercepts 0.2 and -0.4.

    Every third item has two steps, and in each domain the items' mean difficulties average zero.
    """
    rng, domains = np.random.default_rng(seed), ["math", "reading"]
    school, count = np.repeat(np.arange(schools), size), schools * size
    x, effects = rng.normal(size=count), rng.normal(size=(schools, 2)) * school_sd
    theta = np.array([0.2, -0.4]) + np.outer(x, [0.6, -0.3]) + effects[school]
    theta += sd * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count)
    theta += np.outer(np.cos(2 * x), [curve, -curve])
    theta += slope * x[:, None] * rng.normal(size=(schools, 2))[school]
    deltas = rng.uniform(-1.2, 1.2, (2, items, 2))
    deltas[:, np.arange(items) % 3 > 0, 1] = np.nan
    deltas -= np.nanmean(deltas, axis=2).mean(axis=1)[:, None, None]
    scores = {}
    for d, k in np.ndindex(2, items):
        below = np.exp(log_chances(theta[:, d], deltas[d, k])).cumsum(axis=1)
        drawn = (rng.random((count, 1)) > below).sum(axis=1)
        scores[f"{domains[d][0]}{k}"] = np.where(rng.random(count) < 0.15, np.nan, drawn)
    table = pd.DataFrame(deltas.reshape(-1, 2), columns=["delta1", "delta2"])
    return Assessment(
        pd.DataFrame({"x": x, "school": school}),
        pd.DataFrame(scores),
        table.assign(item=list(scores), domain=np.repeat(domains, items)),
        pd.DataFrame(theta, columns=domains),
        pd.DataFrame(effects, columns=domains),
    )


@pytest.fixture(scope="session", name="simulate")
def simulate_fixture():
    return simulate


@pytest.fixture(scope="session", name="log_chances")
def log_chances_fixture():
    return log_chances


@pytest.fixture(scope="session")
def tiny():
    """Student 0 has no responses, student 1 has full marks, and reading is to be calibrated."""
    data = simulate(8, 6, 5, seed=3, sd=1.0)
    data.responses.loc[0] = np.nan
    data.responses.loc[1] = data.items[["delta1", "delta2"]].count(axis=1).to_numpy(float)
    return data


@pytest.fixture(scope="session")
def tiny_fit(tiny):
    return tiny.fit(items=tiny.hiding(tiny.names("reading")))
