import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ngmm


@pytest.fixture(scope="package")
def recorded():
    """lmerTest's and lme4's answers, from record.R."""
    return json.loads((Path(__file__).parent / "recorded.json").read_text())


@pytest.fixture(scope="package")
def sleep():
    return ngmm.datasets.load("sleepstudy")


@pytest.fixture(scope="package")
def slopes(sleep):
    return ngmm.glmm("Reaction ~ Days + (Days | Subject)", sleep)


@pytest.fixture(scope="package")
def unbalanced(sleep):
    data = sleep[np.arange(len(sleep)) % 7 != 0]
    return ngmm.glmm("Reaction ~ Days + I(Days^2) + (Days | Subject)", data, reml=True)


@pytest.fixture(scope="package")
def made_up():
    """A response of each kind, all linear in x, w and f, and one that is curved in x and w."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(30), 12)
    x, w, f = rng.uniform(-2, 2, 360), rng.uniform(1, 3, 360), rng.choice(list("abc"), 360)
    effects = rng.normal(0, 0.6, 30)[g]
    eta = 0.5 * x - 0.3 * w + 0.4 * (f == "b") + effects
    responses = {
        "y": eta + rng.normal(0, 0.5, 360),
        "hit": rng.binomial(1, 1 / (1 + np.exp(-eta))),
        "events": rng.poisson(w * np.exp(eta)),
        "cost": rng.gamma(3, np.exp(eta) / 3),
        "curved": np.sin(1.5 * x) * w + 0.4 * (f == "b") + effects + rng.normal(0, 0.3, 360),
    }
    return pd.DataFrame({"g": g, "x": x, "w": w, "f": f, **responses})


@pytest.fixture(scope="package")
def neural(made_up):
    return ngmm.glmm("curved ~ f + nn(x, w) + (1 | g)", made_up)
