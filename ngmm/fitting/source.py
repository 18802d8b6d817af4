"""Training rows, wherever they are kept. Trainers see only sums over them."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from ngmm.fitting.objectives.gaussian import Condensed
from ngmm.fitting.objectives.objective import Likelihood, Objective
from ngmm.formula.design import Design, Layout
from ngmm.likelihood.grids.blocks import stable_order
from ngmm.likelihood.methods import Method
from ngmm.terms.model import Model

T = TypeVar("T")
_CACHED_ROWS = 300_000


class Source(Protocol):
    layout: Layout
    nobs: float  # rows, counted with their frequency weights
    sample: Design  # all rows where they are local; else a bounded sample of them
    is_local: bool

    def map(self, function: Callable[[Design], T]) -> list[T]:
        """A small result for each partition. No group is split between partitions."""

    def objective(self, model: Model, method: Method) -> Objective: ...


class LocalSource:
    is_local = True

    def __init__(self, layout: Layout, design: Design) -> None:
        self.layout, self.sample, self.nobs = layout, design, float(design.count.sum())

    def map(self, function: Callable[[Design], T]) -> list[T]:
        return [function(self.sample)]

    def objective(self, model: Model, method: Method) -> Objective:
        return partition_objective(model, self.sample, method)


def partition_objective(
    model: Model, design: Design, method: Method, constant: bool | None = None
) -> Objective:
    """The sums over some whole groups: all of them in this process, or a worker's share.

    `constant` is `constant_loadings` over all the partitions, so that they agree on the method.
    """
    if method == "auto" and Condensed.serves(model):
        return Condensed(model, design)
    if len(design.codes) == 1 and len(design) > _CACHED_ROWS:
        (codes,) = design.codes.values()
        design = design.take(stable_order(codes))  # each pass then reads memory in order
    return Likelihood(model, design, method, constant)
