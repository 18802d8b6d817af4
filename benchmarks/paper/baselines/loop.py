"""The training loop that every baseline shares."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.paper.baselines.networks import Plain, Rows
from benchmarks.paper.task import Task

TABLE_BATCH, IMAGE_BATCH = 128, 64
SCALE_RATE = 0.03


def checkpoints(epochs: int) -> list[int]:
    """The numbers of epochs that tuning chooses among."""
    return sorted({round(epoch) for epoch in np.geomspace(max(1, epochs / 50), epochs, 12)})


def train(
    baseline: type[Plain], task: Task, rate: float, stops: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Run Adam, and yield every row's predicted mean after each number of epochs in `stops`.

    Predictions use the weights averaged over the last epoch, which removes most of Adam's noise.
    """
    rows = as_rows(task)
    known = rows[torch.from_numpy(task.training)]
    generator = torch.Generator().manual_seed(task.seed)
    model = baseline(task.family, known, generator)
    # At the weights' rate, a variance or an effect would still be near its start when they overfit.
    named = list(model.named_parameters())
    scales = [value for name, value in named if name.startswith(("log_", "effect_"))]
    weights = [value for name, value in named if not name.startswith(("log_", "effect_"))]
    parts = [{"params": weights, "lr": rate}, {"params": scales, "lr": SCALE_RATE}]
    optimiser = torch.optim.Adam(parts, fused=True)
    for epoch in range(1, max(stops) + 1):
        average = torch.optim.swa_utils.AveragedModel(model) if epoch in stops else None
        chosen = batches(known, model.whole_groups, generator)
        for batch in chosen:
            optimiser.zero_grad()
            # One divisor for all batches, so that the rows of a large group count in full.
            (model.loss(known[batch]) * len(chosen) / len(known.y)).backward()
            optimiser.step()
            if average is not None:
                average.update_parameters(model)
        if average is not None:
            with torch.no_grad():
                mean = average.module.mean(rows, known)
            yield epoch, mean.double().numpy()


def as_rows(task: Task) -> Rows:
    if task.inputs == ["image"]:
        pixels = task.columns["image"].astype(np.float32)
        sample = pixels[task.training]
        pixels = (pixels - sample.mean(axis=(0, 1, 2), dtype=float)) / sample.std(dtype=float)
        x = torch.from_numpy(pixels).permute(0, 3, 1, 2)
    else:
        x = torch.from_numpy(np.column_stack([task.columns[name] for name in task.inputs]))
    labels = pd.Index(task.columns["group"][task.training]).unique()
    codes = torch.from_numpy(labels.get_indexer(task.columns["group"]) + 1)
    return Rows(x.float(), torch.tensor(task.columns["y"], dtype=torch.float32), codes)


def batches(rows: Rows, whole_groups: bool, generator: torch.Generator) -> list[Tensor]:
    size = IMAGE_BATCH if rows.x.ndim == 4 else TABLE_BATCH
    count = -(-len(rows.y) // size)
    if not whole_groups:
        return list(torch.randperm(len(rows.y), generator=generator).tensor_split(count))
    place = torch.randperm(int(rows.group.max()) + 1, generator=generator)[rows.group] % count
    return [torch.nonzero(place == number)[:, 0] for number in place.unique()]
