"""What the formula layer hands on: plain arrays, and the names that describe them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ngmm.families.arguments import MAIN
from ngmm.families.support import Support as Support
from ngmm.priors.base import Prior


@dataclass(frozen=True)
class NetworkSpec:
    """One `nn(...)` term."""

    label: str  # "nn(age, livch)"
    numeric: tuple[str, ...]  # the inputs in `NetworkInputs.numbers`
    categorical: tuple[str, ...]  # the inputs in `NetworkInputs.codes`
    levels: tuple[int, ...]  # how many codes each categorical input has
    image: str | None  # the input in `NetworkInputs.images`
    columns: tuple[str, ...]  # the data columns that the inputs read
    options: dict[str, Any]  # the keywords given: net, hidden, activation, rank, channels, heads
    part: str = MAIN  # the predictor that it adds to
    by: tuple[str, ...] = ()  # the data columns that its multiplier reads, as t in `t:nn(x)`


@dataclass(frozen=True)
class RandomSpec:
    """One bar term, with nesting expanded: linear effects, or one network."""

    group: str  # "g", or "a:b"; for a process, its key in `Layout.processes`
    names: tuple[str, ...]  # "Intercept", "Days"; for a network, its label alone
    correlated: bool  # False for `||`
    network: NetworkSpec | None
    part: str = MAIN  # the predictor that it adds to


@dataclass(frozen=True)
class ProcessSpec:
    """A process, or the structure of `residual=`: what its rows of `Design.coordinates` mean."""

    kind: str  # "ar1", "ou" or "matern"; or one of `priors.visits.STRUCTURES`
    label: str  # as it was written: "matern(day | patient)"
    group: str | None  # the grouping factor within whose groups it runs; None for all rows
    axes: tuple[str, ...]  # the coordinates' names
    nu: float | None = None  # None where the likelihood chooses
    sphere: bool = False
    visits: pd.Index | None = None  # the labels of the coordinates 0, 1, ..., if they had any
    arms: pd.Index | None = None  # the labels of a further coordinate, as in `arm/patient`
    is_date: bool = False  # whether the coordinate is in days, from dates


@dataclass(frozen=True)
class PartSpec:
    """The linear columns of one predictor's formula."""

    argument: str  # of `glmm`, that gave the formula
    fixed_names: tuple[str, ...]
    fixed_columns: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Layout:
    """The names of everything in a `Design`. It is the same at fit and at prediction.

    The networks and random terms are those of every formula, the main one's first.
    """

    fixed_names: tuple[str, ...]
    fixed_columns: tuple[tuple[str, ...], ...]  # the data columns that each linear column reads
    networks: tuple[NetworkSpec, ...]
    random: tuple[RandomSpec, ...]
    groups: dict[str, pd.Index]  # each grouping factor's labels, in code order
    parts: dict[str, PartSpec] = field(default_factory=dict)  # of the formulas beside the main one
    categories: int = 0  # of an ordinal response
    # Each process by its label, and under `RESIDUAL` the structure of the residuals. A process is
    # also one of `random`, whose one effect is its standard deviation.
    processes: dict[str, ProcessSpec] = field(default_factory=dict)
    priors: dict[str, Prior] = field(default_factory=dict)  # that `random=` gave grouping factors
    learned: tuple[str, ...] = ()  # the factors that `random=` gave a learnt distribution

    @property
    def factors(self) -> list[str]:
        """What has random effects: the grouping factors with a bar term, then the processes."""
        own = {spec.group for spec in self.random}
        return [name for name in (*self.groups, *self.processes) if name in own]

    @property
    def ties(self) -> list[str]:
        """The terms that tie all the groups together, so that none can be fitted apart."""
        whole = [spec.label for spec in self.processes.values() if spec.group is None]
        return whole + [
            f"random= for '{x}'" for x, prior in self.priors.items() if prior.links_groups
        ]

    def group_of(self, factor: str) -> str | None:
        """The grouping factor whose groups hold a factor's levels."""
        return self.processes[factor].group if factor in self.processes else factor

    @property
    def arguments(self) -> tuple[str, ...]:
        """Those of `glmm` that gave the further formulas."""
        return tuple(spec.argument for spec in self.parts.values())

    def groups_of(self, part: str) -> list[str]:
        """The grouping factors of one formula."""
        own = {spec.group for spec in self.random if spec.part == part}
        return [group for group in self.groups if group in own]

    def part(self, name: str) -> PartSpec:
        main = PartSpec("formula", self.fixed_names, self.fixed_columns)
        return main if name == MAIN else self.parts[name]


@dataclass(frozen=True)
class NetworkInputs:
    """A network's inputs, not yet scaled."""

    numbers: np.ndarray  # (rows, numeric) float64; NaN only under missing="learn"
    codes: np.ndarray  # (rows, categorical) int64; -1 for a level not seen at fit
    images: np.ndarray | None  # (rows, height, width, channels), uint8 or float
    by: np.ndarray | None = None  # (rows,) what multiplies the network

    def take(self, rows: np.ndarray | slice) -> "NetworkInputs":
        images, by = (None if x is None else x[rows] for x in (self.images, self.by))
        return NetworkInputs(self.numbers[rows], self.codes[rows], images, by)


@dataclass(frozen=True)
class PartColumns:
    """One predictor's linear columns and offset, as in `Design`."""

    fixed: np.ndarray
    offset: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "PartColumns":
        return PartColumns(self.fixed[rows], self.offset[rows])


@dataclass(frozen=True)
class Design:
    """The usable rows of a table, as arrays."""

    rows: np.ndarray  # (rows,) int64: their positions in the table
    y: np.ndarray  # (rows,) float64; a binomial's proportion of successes; NaN if not read
    weight: np.ndarray  # (rows,) variance weights; a binomial's trials
    count: np.ndarray  # (rows,) frequency weights
    offset: np.ndarray  # (rows,) every offset, and the log of the exposure
    fixed: np.ndarray  # (rows, linear columns) float64, collinear ones included
    networks: tuple[NetworkInputs, ...]  # as `Layout.networks`
    random: tuple[np.ndarray | NetworkInputs, ...]  # as `Layout.random`; arrays are (rows, effects)
    codes: dict[str, np.ndarray]  # (rows,) int64 a factor; from len(labels) up for new groups
    parts: dict[str, PartColumns] = field(default_factory=dict)  # as `Layout.parts`
    # (rows, axes) float64, as `Layout.processes`; NaN where they were neither needed nor given
    coordinates: dict[str, np.ndarray] = field(default_factory=dict)
    # Where `codes` takes every row as new: a learnt factor's codes by the labels, if there are any.
    labelled: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray | slice) -> "Design":
        return Design(
            self.rows[rows],
            self.y[rows],
            self.weight[rows],
            self.count[rows],
            self.offset[rows],
            self.fixed[rows],
            tuple(inputs.take(rows) for inputs in self.networks),
            tuple(z.take(rows) if isinstance(z, NetworkInputs) else z[rows] for z in self.random),
            {group: codes[rows] for group, codes in self.codes.items()},
            {name: x.take(rows) for name, x in self.parts.items()},
            {name: x[rows] for name, x in self.coordinates.items()},
            {name: x[rows] for name, x in self.labelled.items()},
        )

    def part(self, name: str) -> PartColumns:
        return PartColumns(self.fixed, self.offset) if name == MAIN else self.parts[name]

    def constant_within(self, z: np.ndarray | NetworkInputs, group: str) -> bool:
        """Whether a random term's inputs are the same in all rows of each group."""
        if (codes := self.codes.get(group)) is None:  # a process differs from row to row
            return False
        first = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
        first[codes] = np.arange(len(codes))
        arrays = [z.numbers, z.codes, z.images] if isinstance(z, NetworkInputs) else [z]
        return all(
            np.array_equal(x, x[first[codes]], equal_nan=True) for x in arrays if x is not None
        )
