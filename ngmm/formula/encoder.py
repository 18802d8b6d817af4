"""The training encoding, applied to new data, stored and restored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ngmm.errors import DataError, FormulaError
from ngmm.formula.data.table import Table, as_table
from ngmm.formula.design import Design, Layout
from ngmm.formula.encodings import sides
from ngmm.formula.encodings.group_means import with_means
from ngmm.formula.encodings.inputs import NetworkEncoding
from ngmm.formula.encodings.linear import LinearEncoding
from ngmm.formula.encodings.relatives import LEARNED
from ngmm.formula.language.parts import parse_all
from ngmm.formula.language.syntax import Formula
from ngmm.formula.plan import DesignRequest, Plan, columns_of, find_holes
from ngmm.priors.base import RESIDUAL
from ngmm.priors.related import Related


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns any table into a `Design` with the levels, knots and scalings of the fit."""

    plan: Plan
    dropped: int  # rows with missing values
    notes: tuple[str, ...]

    @property
    def formula(self) -> str:
        return self.plan.formula

    @cached_property
    def layout(self) -> Layout:
        return self.plan.layout()

    @property
    def response(self) -> str | None:
        return self.plan.response.name if self.plan.response else None

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The failure and the success, for a response of two labels."""
        levels = self.plan.response.levels if self.plan.response else None
        return None if levels is None else tuple(levels.tolist())

    @property
    def categories(self) -> pd.Index | None:
        """Of an ordinal response, in order."""
        return self.plan.response.levels if self.plan.response and self.layout.categories else None

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords with which `learn` refits on the table that it returned."""
        columns = {name: self.plan.arguments.get(name) for name in sides.ARGUMENTS}
        return {
            **columns,
            "missing": self.plan.missing,
            **self.part_formulas,
            **self.random_argument,
        }

    @property
    def random_argument(self) -> dict[str, Any]:
        """`random=` as a keyword, if the fit had one."""
        groups = self.layout.groups
        found = {name: Related(groups[name], prior) for name, prior in self.plan.priors.items()}
        choices = found | dict.fromkeys(self.plan.learned, LEARNED)
        return {"random": choices} if choices else {}

    @property
    def part_formulas(self) -> dict[str, str]:
        """The further formulas, by `glmm`'s argument."""
        found = {part.argument: part.formula for part in self.plan.parts.values()}
        residual = self.plan.processes.get(RESIDUAL)
        return found if residual is None else found | {"residual": residual.spec.label}

    def parsed(self) -> Formula:
        return parse_all(self.formula, self.part_formulas)

    @property
    def predictors(self) -> dict[str, str]:
        """The kind of each column that the linear terms, networks and random slopes read."""
        kinds: dict[str, str] = {}
        for variable in (v for block in self.plan.blocks() for v in block.variables):
            for name, kind in zip(variable.expression.columns, variable.column_kinds, strict=True):
                if variable.expression.is_factor:
                    kinds.setdefault(name, "categorical")
                else:
                    kinds[name] = kind
        return kinds

    @property
    def stateful(self) -> tuple[str, ...]:
        """The functions in use whose meaning was learnt from the training rows."""
        plan = self.plan
        owners: list[Any] = [*plan.blocks(), *plan.groupings.values(), *plan.processes.values()]
        variables = [v for owner in owners for v in owner.variables]
        variables += [*plan.all_offsets, *plan.outcome_variables(DesignRequest())]
        variables += [mean.variable for mean in plan.means]
        return tuple(dict.fromkeys(key.partition("@")[0] for v in variables for key in v.memory))

    def linear_formulas(self) -> tuple[str, dict[str, str]]:
        """The main formula and `part_formulas`, with each network as the sum of its inputs."""
        for block in self.plan.blocks():
            if isinstance(block, NetworkEncoding) and block.spec.image is not None:
                raise FormulaError(
                    f"{block.spec.label} has no linear counterpart, because '{block.spec.image}' "
                    "holds images. Compare with a model that leaves the term out."
                )
        whole = self.parsed().with_dot(list(self.plan.dot))
        parts = {argument: x.linear_text() for argument, x in whole.parts}
        return whole.linear_text(), self.part_formulas | parts

    def encode(
        self,
        data: Any,
        *,
        groups: bool = True,
        random: bool = True,
        weights: bool = False,
        response: bool = False,
        offset: Any = None,
        exposure: Any = None,
    ) -> Design:
        """Encode the rows that have every input; `Design.rows` says which they are.

        Where weights are read, rows with no weight or no trials are left out too.
        """
        plan, request = self.plan, DesignRequest(groups, random, weights or response, response)
        table = self._with_sides(as_table(data), request, {"offset": offset, "exposure": exposure})
        side_columns, blocks = plan.side_columns(request), plan.blocks(random)
        outcomes = columns_of(plan.outcome_variables(request))
        table = self._with_means(table, request)
        if not response and (absent := [c for c in outcomes if c not in table.columns]):
            raise DataError(
                f"The data have no column '{absent[0]}', which is needed for the number of trials "
                f"in {self.response}. Add it."
            )
        linear = [
            v for block in blocks if isinstance(block, LinearEncoding) for v in block.variables
        ]
        needed = [*outcomes, *columns_of([*linear, *plan.all_offsets]), *side_columns.values()]
        inputs = [
            c for block in blocks if isinstance(block, NetworkEncoding) for c in block.spec.columns
        ]
        labels = columns_of(v for g in plan.groupings.values() for v in g.variables if groups)
        places = columns_of(v for process in plan.processes.values() for v in process.variables)
        needed += places * groups
        optional = [
            *places,
            *(c for x in plan.learned for c in columns_of(plan.groupings[x].variables)),
        ]
        table = table.select(
            [*needed, *inputs, *labels, *(c for c in optional if c in table.columns)]
        )
        keep = ~sides.weightless(table, side_columns)
        for mask in find_holes(table, needed, inputs, plan.missing).values():
            keep &= ~mask
        table, rows = table.where(keep), np.flatnonzero(keep)
        if plan.response and plan.response.is_pair and request.weights:
            keep = plan.response.tried(table, response)
            table, rows = table.where(keep), rows[keep]
        return plan.encode(table, rows, request)

    def with_means(self, table: Table) -> Table:
        """Return the table with the columns of each `mean(x | g)` whose groups it names."""
        means = [x for x in self.plan.means if set(x.labels) <= set(table.columns)]
        return with_means(means, table, self.plan.arguments.get("freq_weights"))

    def _with_means(self, table: Table, request: DesignRequest) -> Table:
        """Without groups, means that the table holds are kept, so they stay as a column moves."""
        if not (plan := self.plan).means:
            return table
        owners: list[Any] = [*plan.blocks(request.random), *plan.processes.values()]
        variables = [v for owner in owners for v in owner.variables]
        read = set(columns_of([*variables, *plan.all_offsets, *plan.outcome_variables(request)]))
        held = set(table.columns)
        wanted = [
            mean
            for mean in plan.means
            if read.intersection(mean.columns)
            and (not held >= set(mean.columns) or request.groups and held >= set(mean.labels))
        ]
        return with_means(wanted, table, plan.arguments.get("freq_weights"))

    def _with_sides(self, table: Table, request: DesignRequest, given: dict[str, Any]) -> Table:
        columns = self.plan.side_columns(request)
        for argument, value in given.items():
            if value is None:
                continue
            if argument not in columns:
                raise DataError(f"The model was fitted without {argument}=. Leave it out here too.")
            table, name = sides.attach(table, argument, value)
            table = table.assign({columns[argument]: table.values(name)})
        for argument, column in columns.items():
            sides.require_present(table, argument, column)
        return table

    def encode_response(self, values: Any) -> np.ndarray:
        """Values of the response (labels, bools or numbers) as floats of the same shape."""
        if self.plan.response is None:
            raise FormulaError(f"The formula '{self.formula}' has no response.")
        return self.plan.response.encode_values(values)
