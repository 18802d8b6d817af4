"""Training rows on Dask workers: shuffled by group once, then only sums travel."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import partial, reduce
from operator import add, attrgetter
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
import torch
from distributed import get_client
from torch import Tensor

from ngmm.cluster.survey import select, survey
from ngmm.errors import DataError
from ngmm.fitting.objectives.objective import Evaluation, Objective, constant_loadings
from ngmm.fitting.source import partition_objective
from ngmm.fitting.subsample import subsample
from ngmm.formula import Design, Encoder, Support, as_table
from ngmm.formula.encodings.coordinates import refuse_repeats
from ngmm.formula.values.variables import present
from ngmm.likelihood.methods import Method
from ngmm.priors.base import RESIDUAL
from ngmm.terms.model import Model

T = TypeVar("T")
_CODE = "__ngmm_group__"
_SAMPLE_ROWS = 20_000


class ClusterSource:
    """Every future can be computed again from the frame, so a lost worker costs only time."""

    is_local = False

    def __init__(self, encoder: Encoder, frame: Any, designs: list[Any], client: Any) -> None:
        self.encoder, self.layout, self.frame, self.client = encoder, encoder.layout, frame, client
        self.designs = designs
        counts = self.map(lambda design: float(design.count.sum()))
        self.designs = [design for design, count in zip(designs, counts, strict=True) if count]
        self.nobs = sum(counts)
        self.sample = _join(self.map(partial(_sample, _SAMPLE_ROWS // len(self.designs) + 1)))

    def map(self, function: Callable[[Design], T]) -> list[T]:
        return self.client.gather(self.client.map(function, self.designs, pure=False))

    def gather(self, rows: int) -> Design:
        """All the rows, or whole groups that hold about so many."""
        share = rows / sum(self.map(len))
        return _join(self.map(lambda design: subsample(design, share * len(design), 0)))

    def objective(self, model: Model, method: Method) -> Objective:
        constant = all(self.map(partial(constant_loadings, model)))
        build = partial(partition_objective, model, method=method, constant=constant)
        return _Summed(self.client, self.client.map(build, self.designs, pure=False))


class _Summed:
    def __init__(self, client: Any, parts: list[Any]) -> None:
        self.client, self.parts = client, parts
        describe = attrgetter("method", "exact_information")
        self.method, self.exact_information = client.submit(describe, parts[0]).result()

    def evaluate(
        self, params: Tensor, information: bool = True, coarse: bool = False
    ) -> Evaluation:
        task = partial(_evaluate, params.numpy(), information, coarse)
        return reduce(add, self.client.gather(self.client.map(task, self.parts, pure=False)))


def distribute(
    formula: str,
    frame: Any,
    support: Support,
    sides: dict[str, Any],
    parts: dict[str, str],
    missing: str,
    client: Any,
) -> ClusterSource:
    if client is None:
        try:
            client = get_client()
        except ValueError:
            raise DataError(
                "A Dask frame needs a cluster. Pass client=dask.distributed.Client(), or call "
                ".compute() to fit it in this process."
            ) from None
    encoder = survey(formula, frame, support, sides, parts, missing, client)
    plan = encoder.plan
    rows = select(frame, [*encoder.parsed().columns, *plan.dot, *plan.arguments.values()])
    if encoder.layout.groups:
        coded = rows.map_partitions(
            partial(_with_code, encoder), meta=rows._meta.assign(**{_CODE: 0})
        )
        rows = coded.shuffle(on=_CODE, shuffle_method="tasks")
    encode = dask.delayed(partial(_encode, encoder))
    designs = client.compute([encode(part) for part in rows.to_delayed()])
    return ClusterSource(encoder, frame, designs, client)


def labelled(encoder: Encoder, part: pd.DataFrame) -> pd.DataFrame:
    """The rows that have a group. The encoder would take the others for new groups."""
    table = as_table(part)
    variables = (x for grouping in encoder.plan.groupings.values() for x in grouping.variables)
    masks = [present(variable.expression, table) for variable in variables]
    return part[np.logical_and.reduce(masks)] if masks else part


def _with_code(encoder: Encoder, part: pd.DataFrame) -> pd.DataFrame:
    """Shuffling by the code, not the label, keeps together labels that are spelt two ways."""
    (grouping,) = encoder.plan.groupings.values()
    part = labelled(encoder, part)
    return part.assign(**{_CODE: grouping.encode(as_table(part))})


def _encode(encoder: Encoder, part: pd.DataFrame) -> Design:
    design = encoder.encode(part, response=True)
    for group, labels in encoder.layout.groups.items():
        if (design.codes[group] >= len(labels)).any():
            raise DataError(
                f"The labels of '{group}' changed between two readings of the Dask frame. "
                "Persist the frame, or write it to files, before fitting."
            )
    if (residual := encoder.layout.processes.get(RESIDUAL)) is not None:
        refuse_repeats(
            residual, design, design.coordinates[RESIDUAL], as_table(part).take(design.rows)
        )
    return design


def _evaluate(params: np.ndarray, information: bool, coarse: bool, part: Objective) -> Evaluation:
    return part.evaluate(torch.tensor(params), information, coarse)


def _sample(most: int, design: Design) -> Design:
    """Whole groups, where they fit, and never more than a quarter of the rows."""
    codes = next(iter(design.codes.values()), np.arange(len(design)))
    order = np.argsort(pd.util.hash_array(codes), kind="stable")
    return design.take(order[: min(most, len(design) // 4 + 1)])


def _join(parts: list[Any]) -> Any:
    """Designs, or the same piece of each, one below another."""
    first = parts[0]
    if is_dataclass(first):
        pieces = ([getattr(part, field.name) for part in parts] for field in fields(first))
        return type(first)(*map(_join, pieces))  # type: ignore[misc]
    if isinstance(first, tuple):
        return tuple(_join(list(pieces)) for pieces in zip(*parts, strict=True))
    if isinstance(first, dict):
        return {key: _join([part[key] for part in parts]) for key in first}
    return None if first is None else np.concatenate(parts)
