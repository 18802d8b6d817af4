"""Airbnb log prices: the default network against GPBoost, on seen and on new hosts."""

import numpy as np
import pandas as pd

import ngmm
from benchmarks import grouped, harness, made_up
from benchmarks.peers import boosting
from examples.inputs import read_listings

FORMULA = "log_price ~ nn(.) + (1 | host)"
HELD_OUT = 0.2  # of the hosts, and of each other host's listings


def parts(listings: pd.DataFrame, repetition: int) -> np.ndarray:
    rng = np.random.default_rng(repetition)
    return grouped.split(listings["host"], rng, new=HELD_OUT, seen=HELD_OUT)


def network(listings: pd.DataFrame, training: np.ndarray, seed: int) -> dict:
    fit, seconds = harness.timed(
        ngmm.glmm, FORMULA, listings[training], missing="learn", seed=seed, progress=False
    )
    return {"mean": fit.predict(listings), "seconds": seconds}


def main(argv: list[str] | None = None) -> None:
    options = harness.Options("prices", __doc__)
    options.add_argument("--data", help="a detailed listings file of Inside Airbnb")
    options.count("--repetitions", 5, quick=1, about="random splits")
    options.count("--rounds", 3000, quick=10, about="the most rounds of boosting")
    args = options.read(argv)
    listings = made_up.listings() if args.quick else read_listings(args.data)
    listings = listings.dropna(subset=["log_price", "host"]).reset_index(drop=True)
    has_peer = harness.has_module("gpboost")

    records = []
    for repetition in harness.progress(range(args.repetitions), "Splits"):
        part = parts(listings, repetition)
        training = part == "train"
        fits = {"ngmm": network(listings, training, repetition)}
        if has_peer:
            fits["GPBoost"] = boosting.predict(
                listings, training, "log_price", "host", "gaussian", args.rounds, args.output
            )
        scores = {name: score(listings, part, fit) for name, fit in fits.items()}
        if has_peer:
            scores["ngmm / GPBoost"] = scores["ngmm"] / scores["GPBoost"]
        records += [(name, *pair) for name, row in scores.items() for pair in row.items()]

    table = pd.DataFrame(records, columns=["model", "measure", "value"])
    title = f"RMSE of {len(listings):,} log prices, over {args.repetitions} splits"
    harness.show(title, harness.summarise(table, ["model"], ["measure"]))


def score(listings: pd.DataFrame, part: np.ndarray, fit: dict) -> pd.Series:
    """One host can own a fifth of the new listings, so hosts are also given equal weights."""
    squares = (listings["log_price"] - np.asarray(fit["mean"])) ** 2
    errors = {f"{test} hosts": squares[part == test].mean() for test in grouped.TESTS}
    errors["new, by host"] = squares[part == "new"].groupby(listings["host"]).mean().mean()
    return pd.Series({**{name: x**0.5 for name, x in errors.items()}, "seconds": fit["seconds"]})


if __name__ == "__main__":
    harness.run(main)
