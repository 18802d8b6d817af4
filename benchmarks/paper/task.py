"""One repetition of a prediction experiment, as every method receives it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import ngmm
from benchmarks.grouped import LOSSES, TESTS, accuracy, loss

DEFAULT, PAPER = "NGMM default", "NGMM paper"
PILOT = 0  # The seed of the repetition that is used for tuning, and not reported.


@dataclass(frozen=True)
class Task:
    family: str
    seed: int
    columns: dict[str, np.ndarray]  # `y`, `group`, and the inputs: numbers, or one `image`
    part: np.ndarray  # "train", "seen" or "new", for each row

    @property
    def training(self) -> np.ndarray:
        return self.part == "train"

    @property
    def inputs(self) -> list[str]:
        return [name for name in self.columns if name not in ("y", "group")]

    def fit(self, formula: str, training: ngmm.Training | None = None) -> ngmm.NGMMResults:
        rows = {name: column[self.training] for name, column in self.columns.items()}
        return ngmm.glmm(
            formula, rows, self.family, training=training, seed=self.seed, progress=False
        )

    def predict(self, formula: str, training: ngmm.Training | None = None) -> np.ndarray:
        """Every row's mean under ngmm's fit of the training rows."""
        return self.fit(formula, training).predict(self.columns).to_numpy()

    def losses(self, mean: np.ndarray) -> dict[str, float]:
        rows = {test: self.part == test for test in TESTS}
        return {t: loss(self.family, self.columns["y"][r], mean[r]) for t, r in rows.items()}

    def pilot_loss(self, mean: np.ndarray) -> float:
        """What tuning minimises. A run that diverged is never chosen."""
        return float(np.nan_to_num(sum(self.losses(mean).values()), nan=np.inf))

    def score(self, method: str, mean: np.ndarray) -> pd.DataFrame:
        values = [(LOSSES[self.family], *pair) for pair in self.losses(mean).items()]
        if self.family == "binomial":
            right = {
                t: accuracy(self.columns["y"][self.part == t], mean[self.part == t]) for t in TESTS
            }
            values += [("accuracy", *pair) for pair in right.items()]
        records = pd.DataFrame(values, columns=["metric", "groups", "value"])
        return records.assign(method=method, repetition=self.seed)


def one_network(rate: float | None = None, epochs: int | None = None) -> ngmm.Training:
    """The paper's Algorithm 1: a single network, trained by Adam."""
    return ngmm.Training(trainer="adam", ensemble=1, learning_rate=rate, epochs=epochs)


def tune_rate(pilot: Task, formula: str, rates: list[float], epochs: int) -> ngmm.Training:
    """Algorithm 1 at the learning rate that does best on the pilot repetition."""
    choices = [one_network(rate, epochs) for rate in rates]
    if len(choices) == 1:
        return choices[0]
    return min(choices, key=lambda choice: pilot.pilot_loss(pilot.predict(formula, choice)))
