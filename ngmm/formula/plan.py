"""Everything learnt from the training rows, and how it turns complete rows into a `Design`."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ngmm.families.arguments import MAIN
from ngmm.formula.data.columns import holes, kind_of
from ngmm.formula.data.table import Table
from ngmm.formula.design import Design, Layout, PartColumns, PartSpec, RandomSpec
from ngmm.formula.encodings import sides
from ngmm.formula.encodings.coordinates import CoordinateEncoding
from ngmm.formula.encodings.group_means import GroupMean
from ngmm.formula.encodings.groups import Grouping
from ngmm.formula.encodings.inputs import NetworkEncoding
from ngmm.formula.encodings.linear import LinearEncoding
from ngmm.formula.encodings.response import ResponseEncoding
from ngmm.formula.values.variables import Variable
from ngmm.priors.base import Prior


@dataclass(frozen=True)
class RandomEncoding:
    """One block of random effects."""

    group: str
    correlated: bool
    block: LinearEncoding | NetworkEncoding
    part: str = MAIN

    @property
    def spec(self) -> RandomSpec:
        network = None if isinstance(self.block, LinearEncoding) else self.block.spec
        names = (
            self.block.names if isinstance(self.block, LinearEncoding) else (self.block.spec.label,)
        )
        return RandomSpec(self.group, names, self.correlated, network, self.part)


@dataclass(frozen=True)
class PartPlan:
    """A further formula's linear terms and offsets. Its other terms are with the main one's."""

    argument: str
    formula: str
    fixed: LinearEncoding
    offsets: tuple[Variable, ...]

    def encode(self, table: Table) -> PartColumns:
        offset = sum((x.numbers(table)[:, 0] for x in self.offsets), np.zeros(len(table)))
        return PartColumns(self.fixed.encode(table), offset)


@dataclass(frozen=True)
class DesignRequest:
    """The parts of a design that are wanted."""

    groups: bool = True
    random: bool = True
    weights: bool = True
    response: bool = True


@dataclass(frozen=True)
class Plan:
    formula: str
    dot: tuple[str, ...]  # the columns that `.` stands for
    missing: str
    arguments: dict[str, str]  # the column of each side argument that was given
    response: ResponseEncoding | None
    fixed: LinearEncoding
    networks: tuple[NetworkEncoding, ...]
    random: tuple[RandomEncoding, ...]
    groupings: dict[str, Grouping]
    offsets: tuple[Variable, ...]
    parts: dict[str, PartPlan] = field(default_factory=dict)
    processes: dict[str, CoordinateEncoding] = field(default_factory=dict)  # as `Layout`'s
    priors: dict[str, Prior] = field(default_factory=dict)
    means: tuple[GroupMean, ...] = ()
    learned: tuple[str, ...] = ()  # as `Layout`'s

    @property
    def all_offsets(self) -> list[Variable]:
        return [*self.offsets, *(x for part in self.parts.values() for x in part.offsets)]

    def layout(self) -> Layout:
        is_ordinal = self.response is not None and self.response.support == "ordinal"
        return Layout(
            self.fixed.names,
            self.fixed.sources,
            tuple(network.spec for network in self.networks),
            tuple(effects.spec for effects in self.random),
            {key: grouping.labels for key, grouping in self.groupings.items()},
            {
                k: PartSpec(x.argument, x.fixed.names, x.fixed.sources)
                for k, x in self.parts.items()
            },
            len(self.response.levels) if is_ordinal else 0,  # type: ignore[union-attr, arg-type]
            {name: process.spec for name, process in self.processes.items()},
            self.priors,
            self.learned,
        )

    def blocks(self, random: bool = True) -> list[LinearEncoding | NetworkEncoding]:
        linear = (part.fixed for part in self.parts.values())
        return [self.fixed, *linear, *self.networks, *(e.block for e in self.random if random)]

    def side_columns(self, request: DesignRequest) -> dict[str, str]:
        wanted = {"var_weights": request.weights, "freq_weights": request.response}
        return {name: c for name, c in self.arguments.items() if wanted.get(name, True)}

    def outcome_variables(self, request: DesignRequest) -> tuple[Variable, ...]:
        if self.response is None or not request.weights:
            return ()
        return self.response.outcomes if request.response else self.response.trial_variables

    def encode(self, table: Table, rows: np.ndarray, request: DesignRequest) -> Design:
        """`table` holds only usable rows, and `rows` says where they came from."""
        size, response = len(table), self.response
        is_binomial = response is not None and response.support == "binomial"
        given = {
            name: sides.read(table, name, column, is_binomial and name == "var_weights")
            for name, column in self.side_columns(request).items()
        }
        weight = given.get("var_weights", np.ones(size))
        if response and response.is_pair and request.weights:
            weight = response.trials(table)
        y = np.full(size, np.nan)
        if response and request.response:
            y = response.encode(table, weight, "var_weights" in given)
        offset = given.get("offset", np.zeros(size))
        if "exposure" in given:
            offset += np.log(given["exposure"])
        for variable in self.offsets:
            offset += variable.numbers(table)[:, 0]
        codes = {
            key: grouping.encode(table)
            if request.groups
            else len(grouping.labels) + np.arange(size)
            for key, grouping in self.groupings.items()
        }
        return Design(
            rows=rows,
            y=y,
            weight=weight,
            count=given.get("freq_weights", np.ones(size)),
            offset=offset,
            fixed=self.fixed.encode(table),
            networks=tuple(network.encode(table) for network in self.networks),
            random=tuple(e.block.encode(table) for e in self.random if request.random),
            codes=codes,
            parts={name: part.encode(table) for name, part in self.parts.items()},
            coordinates={k: x.encode(table, request.groups) for k, x in self.processes.items()},
            labelled={
                name: self.groupings[name].encode(table)
                for name in (() if request.groups else self.learned)
                if set(columns_of(self.groupings[name].variables)) <= set(table.columns)
            },
        )


def find_holes(
    table: Table, needed: Iterable[str], network_columns: Iterable[str], missing: str
) -> dict[str, np.ndarray]:
    """For each column whose holes cost rows, where they are."""
    strict = [
        name
        for name in network_columns
        if missing != "learn" or kind_of(table.values(name)) == "image"
    ]
    masks = {name: holes(table.values(name)) for name in dict.fromkeys([*needed, *strict])}
    return {name: mask for name, mask in masks.items() if mask.any()}


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return [column for variable in variables for column in variable.expression.columns]
