"""Land surface temperatures under clouds: the competition of Heaton and others (2019).

The table has temperature, longitude, latitude, and train, which marks the rows to fit.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import ngmm
from benchmarks.dependent_data import field
from benchmarks.grouped import rmse
from benchmarks.growth import peak_gib
from benchmarks.harness import Options, has_module, run, show, timed
from benchmarks.peers import vecchia
from examples.inputs import InputError

PLACE = ["longitude", "latitude"]
FORMULA = "temperature ~ longitude + latitude + matern(longitude, latitude)"


def ours(train: pd.DataFrame, test: pd.DataFrame) -> dict:
    fit, seconds = timed(ngmm.glmm, FORMULA, train, progress=False)
    (mean, ends), later = timed(lambda: (fit.predict(test), fit.predictive(test).interval(0.95)))
    return {**_scores(test, mean, *ends.to_numpy().T), "fit, s": seconds, "predict, s": later}


def gpboost(train: pd.DataFrame, test: pd.DataFrame) -> dict:
    places, new = train[PLACE].to_numpy(), test[PLACE].to_numpy()
    model, seconds = timed(vecchia.fit, places, places, train.temperature.to_numpy(), "gaussian")
    inputs = np.c_[np.ones(len(new)), new]
    found, later = timed(model.predict, gp_coords_pred=new, X_pred=inputs, predict_var=True)
    mean, reach = found["mu"], 1.96 * np.sqrt(found["var"])
    scores = _scores(test, mean, mean - reach, mean + reach)
    return {**scores, "fit, s": seconds, "predict, s": later}


def _scores(test: pd.DataFrame, mean, lower, upper) -> dict:
    y = test.temperature.to_numpy()
    return {"RMSE": rmse(y, mean), "95% cover": np.mean((lower <= y) & (y <= upper))}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = Options("modis", __doc__)
    parser.add_argument("--data", type=Path, help="the competition's table, as CSV")
    parser.add_argument("--alone", action="store_true", help="leave GPBoost out")
    args = parser.read(argv)
    if args.quick:
        data = field("gaussian", 200).set_axis([*PLACE, "x", "temperature"], axis=1)
        data["train"] = data.index < 150
    elif args.data is None or not args.data.is_file():
        raise InputError("Give the table of temperatures with --data, or use --quick.")
    else:
        data = pd.read_csv(args.data).dropna()
    train, test = data[data.train == 1], data[data.train == 0]
    records = [{"package": "ngmm", **ours(train, test), "peak GiB": peak_gib()}]
    if not (args.quick or args.alone) and has_module("gpboost"):
        records.append({"package": "GPBoost", **gpboost(train, test)})
    show(f"{len(train):,} pixels fitted, and {len(test):,} predicted", pd.DataFrame(records))
    return pd.DataFrame(records)


if __name__ == "__main__":
    run(main)
