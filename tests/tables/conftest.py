import json
from pathlib import Path

import numpy as np
import pytest

import ngmm


@pytest.fixture(scope="session")
def recorded():
    files = (Path(__file__).parent / name for name in ("recorded.json", "means.json"))
    return {key: x for file in files for key, x in json.loads(file.read_text()).items()}


@pytest.fixture(scope="session")
def trial():
    data = ngmm.datasets.load("sleepstudy")
    data["Subject"] = subject = data["Subject"].str[1:].astype(int)
    data["arm"] = np.array(list("abc"))[subject % 3]
    data["shift"] = np.array(["day", "night"])[(data["Days"] * 2 + subject) % 3 // 2]
    return data[np.arange(1, len(data) + 1) % 7 != 0]


@pytest.fixture(scope="session")
def restricted(trial):
    return ngmm.glmm("Reaction ~ arm * shift + arm * Days + (Days | Subject)", trial, reml=True)


@pytest.fixture(scope="session")
def seizures():
    formula = "y ~ trt * factor(period) + lbase + (1 | subject)"
    return ngmm.glmm(formula, ngmm.datasets.load("epilepsy"), "nbinom2", method="laplace")
