"""The paper's baselines. All have the same network, training loop and tuning."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.harness import cached
from benchmarks.paper.baselines.conjugate import LMMNN, PoissonGamma
from benchmarks.paper.baselines.loop import checkpoints, train
from benchmarks.paper.baselines.networks import Embedding, OneHot, Plain
from benchmarks.paper.baselines.variational import Variational
from benchmarks.paper.task import Task

BASELINES = {
    "LMMNN": LMMNN,
    "PGNN": PoissonGamma,
    "no groups": Plain,
    "one-hot": OneHot,
    "embedding": Embedding,
    "BBVI": Variational,
}


def tuned(
    name: str, pilot: Task, rates: list[float], epochs: int, output: Path
) -> Callable[[Task], np.ndarray]:
    """The baseline, with the learning rate and number of epochs that do best on the pilot."""

    def search() -> list:
        return min(
            [pilot.pilot_loss(mean), rate, epoch]
            for rate in rates
            for epoch, mean in train(BASELINES[name], pilot, rate, checkpoints(epochs))
        )

    _, rate, best = cached(output, "tuning", [name, f"{rates} {epochs}", _digest(pilot)], search)
    print(f"{name}, {pilot.family}: learning rate {rate:g}, {best} epochs")

    def predict(task: Task) -> np.ndarray:
        def compute() -> list:
            return dict(train(BASELINES[name], task, rate, [best]))[best].tolist()

        key = [name, f"{rate} {best}", _digest(task)]
        return np.array(cached(output, "baseline", key, compute))

    return predict


def _digest(task: Task) -> str:
    """A hash of the task and of the baselines' code."""
    digest = hashlib.sha256(f"{task.family} {task.seed} {task.part.tolist()}".encode() + _source())
    for column in task.columns.values():
        digest.update(column.tobytes())
    return digest.hexdigest()


@functools.cache
def _source() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
