"""Real house prices: a network with a field, beside each alone and CatBoost.

A random fifth of the rows is held out. Each table has y, two coordinates and further inputs; a
column g, if there is one, is not used.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ngmm
from benchmarks.dependent_data import field
from benchmarks.harness import Options, has_module, progress, run, show, timed
from examples.inputs import InputError

COORDINATES = {"california": ["longitude", "latitude"], "king": ["long", "lat"]}


def formulas(inputs: list[str], place: list[str]) -> dict[str, str]:
    network, matern = f"nn({', '.join(inputs)})", f"matern({', '.join(place)}, sphere=True)"
    lines = " + ".join(inputs)
    return {"both": f"{network} + {matern}", "network": network, "field": f"{lines} + {matern}"}


def catboost(train: pd.DataFrame, test: pd.DataFrame, inputs: list[str]) -> np.ndarray:
    from catboost import CatBoostRegressor

    model = CatBoostRegressor(verbose=False, allow_writing_files=False)
    return model.fit(train[inputs], train.y).predict(test[inputs])


def scores(data: pd.DataFrame, place: list[str], models: list[str]) -> dict[str, float]:
    is_test = np.random.default_rng(0).random(len(data)) < 0.2
    train, test, inputs = data[~is_test], data[is_test], list(data.columns.difference(["y", "g"]))
    found = {}
    for name in progress(models, "models"):
        if name == "catboost":
            mean = catboost(train, test, inputs)
        else:
            formula = f"y ~ {formulas(inputs, place)[name]}"
            fit, found[f"{name}, s"] = timed(ngmm.glmm, formula, train, progress=False)
            mean = fit.predict(test)
        found[name] = float(np.mean((test.y - mean) ** 2))
    return found


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("maps", __doc__)
    parser.add_argument("--folder", type=Path, help="the folder of NAME.csv.gz")
    parser.subset("--tables", COORDINATES, quick=["california"])
    parser.subset("--models", ["both", "network", "field", "catboost"], quick=["field"])
    args = parser.read(argv)
    models, records = [x for x in args.models if x != "catboost" or has_module(x)], []
    for name in args.tables:
        if args.quick:
            data = field("gaussian", 150).set_axis([*COORDINATES[name], "x", "y"], axis=1)
        elif args.folder and (path := args.folder / f"{name}.csv.gz").is_file():
            data = pd.read_csv(path)
        else:
            raise InputError(f"Give the folder that has {name}.csv.gz with --folder.")
        records.append({"table": name, **scores(data, COORDINATES[name], models)})
    show("Mean squared errors of held-out rows", pd.DataFrame(records), ".4f")
    return pd.DataFrame(records)


if __name__ == "__main__":
    run(main)
