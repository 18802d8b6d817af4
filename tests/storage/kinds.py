"""One small fit of each kind that a file can hold, and the outputs by which it is recognised.

`python -m tests.storage.kinds` writes the saved file and outputs of any kind that has none. Files
already there stand for earlier releases: never write them again, but add a kind with a new name.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import ngmm

FOLDER = Path(__file__).parent / "saved"


def simulate(seed=0):
    random, rows = np.random.default_rng(seed), 96
    g, h = np.arange(rows) // 8, np.arange(rows) % 6
    x, a = random.uniform(-2, 2, rows), random.choice(list("pqr"), rows)
    eta = np.sin(2 * x) + 0.5 * (a == "q") + random.normal(size=12)[g] + 0.3 * (h - 2.5)
    return pd.DataFrame({"x": x, "a": a, "g": g, "h": h, "z": np.cos(g)}).assign(
        y=eta + 0.4 * random.normal(size=rows) + 0.3 * x * random.normal(size=12)[g],
        count=random.poisson(np.exp(eta) * random.gamma(3, 1 / 3, rows)),
        alive=np.where(eta + random.logistic(size=rows) > 0, "yes", "no"),
    )


def scores(students):
    noise = np.random.default_rng(0).logistic(size=(len(students), 4))
    points = np.digitize(students[["y"]].to_numpy() + noise, [-0.5, 1])
    return pd.DataFrame(points, students.index, [f"item{i}" for i in range(4)])


def module(width=4):
    network = torch.nn.Sequential(
        torch.nn.Linear(1, width), torch.nn.Tanh(), torch.nn.Linear(width, 1)
    )
    generator = torch.Generator().manual_seed(0)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.5, generator=generator)
    return network


def latent(data):
    items = pd.DataFrame({"item": scores(data).columns, "domain": "reading"})
    items = items.assign(delta1=[-1, -0.5, 0, np.nan], delta2=[1, 0.5, 1, np.nan])
    return ngmm.latent("~ x + a + (1 | g)", data, responses=scores(data), items=items)


def related(data, prior):
    return ngmm.glmm("y ~ x + (1 | g)", data, random={"g": prior})


CORRELATED = ("process", "visits", "pedigree", "known", "neighbours")
TWELVE = np.arange(1, 13)
ONE = ngmm.Training(ensemble=1)
ADAM = ngmm.Training(trainer="adam", epochs=3, ensemble=2)
KINDS = {
    "linear": lambda d: ngmm.glmm("count ~ bs(x, df=4) + a + (1 | g)", d, "negative_binomial"),
    "quadrature": lambda d: ngmm.glmm("count ~ scale(x) + (x | g)", d, "poisson"),
    "laplace": lambda d: ngmm.glmm("alive ~ x + C(a, Sum) + (1 | g) + (1 | h)", d, "binomial"),
    "reml": lambda d: ngmm.glmm("y ~ poly(x, 2) + (x | g)", d, reml=True),
    "network": lambda d: ngmm.glmm("y ~ nn(x, a, hidden=4) + (nn(z) | g)", d, training=ONE),
    "adam": lambda d: ngmm.glmm("y ~ nn(x, a, hidden=(8, 4)) + (1 | g)", d, training=ADAM),
    "module": lambda d: ngmm.glmm(
        "y ~ nn(x, net='own') + (1 | g)", d, networks={"own": module()}, training=ADAM
    ),
    "latent": latent,
    "process": lambda d: ngmm.glmm("count ~ a + matern(x | g) + (1 | g)", d, "poisson"),
    "visits": lambda d: ngmm.glmm(
        "y ~ x + (1 | g)", d[d.index % 8 < 6], residual="ar1h(h | g)", reml=True
    ),
    "pedigree": lambda d: related(
        d, ngmm.Pedigree({"id": TWELVE - 1, "a": [None] * 4 + [1, 2] * 4, "b": None})
    ),
    "known": lambda d: related(d, ngmm.Known(np.eye(12) + 0.5, labels=TWELVE - 1)),
    "neighbours": lambda d: related(d, ngmm.Neighbours({"a": TWELVE - 1, "b": TWELVE})),
    "without-data": lambda d: ngmm.glmm("count ~ x + a + (1 | g)", d, "poisson"),
}


def save(kind, fit, folder):
    fit.save(folder / f"{kind}.ngmm", data=kind not in ("without-data", "visits"))


def load(kind, folder):
    return ngmm.load(folder / f"{kind}.ngmm", {"own": module()} if kind == "module" else None)


def new_rows():
    """Seen and new groups, and values beyond the training range. Nothing here is random."""
    columns = {"x": [-3, -0.5, 0.7, 2.5], "a": list("qprq"), "g": [0, 5, 11, 40], "h": [1, 9, 2, 3]}
    return pd.DataFrame(columns).assign(z=lambda d: np.cos(d.g))


def outputs(kind, fit):
    found = {"fit": [fit.llf, fit.edf], "params": fit.params, "effects": fit.random_effects["g"]}
    if kind == "latent":
        found |= {"proficiency": fit.proficiency()[:5], "sd": fit.proficiency_sd()[:5]}
    else:
        found |= {"bse": fit.bse, "posterior sd": fit.posterior("g").sd()}
        new = new_rows().drop(index=[1] * (kind == "visits"))  # which is at no visit
        found |= {"mean": fit.predict(new), "variance": fit.predictive(new).var()}
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in found.items()}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind, make in KINDS.items():
        if not (FOLDER / f"{kind}.ngmm").exists():
            fit = make(simulate())
            save(kind, fit, FOLDER)
            (FOLDER / f"{kind}.json").write_text(json.dumps(outputs(kind, fit)) + "\n")
