"""The times, visits or places of a process, as numbers."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ngmm.errors import DataError
from ngmm.formula.data import labels
from ngmm.formula.data.table import Table
from ngmm.formula.design import Design, ProcessSpec
from ngmm.formula.encodings import visits
from ngmm.formula.language.syntax import Bar
from ngmm.formula.values.variables import Variable, learn_variable, present

_IN_STEPS = ("ar1", "ar1h")
_SUMMER_TIME = 1.01 / 24  # days by which local dates can miss a whole number
_ROUNDING = 1e-6
# Degrees as plane coordinates distort distances by a tenth past these: a latitude, and an extent.
_FAR_FROM_EQUATOR, _LARGE_MAP = 25, 20


@dataclass(frozen=True)
class CoordinateEncoding:
    spec: ProcessSpec
    variables: tuple[Variable, ...]  # the axes, and then any arm
    origin: float = 0.0  # the time of day from which dates count whole steps

    def encode(self, table: Table, is_needed: bool) -> np.ndarray:
        """Unless they are needed, coordinates that are absent or unusable are NaN."""
        if is_needed:
            return self._encode(table)
        found = np.full((len(table), len(self.variables)), np.nan)
        with suppress(DataError):
            known = np.logical_and.reduce([present(x.expression, table) for x in self.variables])
            found[known] = self._encode(table.where(known))
        return found

    def dates(self, times: np.ndarray) -> pd.DatetimeIndex:
        """The dates that some coordinates stand for, in UTC if they had a zone."""
        days = times + self.origin * (self.spec.kind in _IN_STEPS)
        return pd.DatetimeIndex(pd.to_datetime(days, unit="D")).round("ms")

    def _encode(self, table: Table) -> np.ndarray:
        spec, count = self.spec, len(self.spec.axes)
        if spec.visits is not None:
            columns = [visits.positions(self.variables[0], table, spec.label)]
        else:
            columns = [x.numbers(table)[:, 0] for x in self.variables[:count]]
        if spec.kind in _IN_STEPS:
            columns = [self._steps(columns[0] - self.origin, table)]
        if spec.sphere and (bad := (np.abs(columns) > [[360], [90]]).any(axis=0)).any():
            raise DataError(
                f"With sphere=True, {spec.label} takes a longitude and then a latitude, in "
                f"degrees. But {table.row(bad.argmax())} has {columns[0][bad][0]:g} and "
                f"{columns[1][bad][0]:g}."
            )
        for arm in self.variables[count:]:
            codes, unseen = arm.codes(table)
            if len(unseen):
                raise DataError(
                    f"{spec.label} has no covariance for the arm {labels.show(unseen)}."
                )
            columns.append(codes)
        return np.column_stack(columns).astype(np.float64)

    def _steps(self, times: np.ndarray, table: Table) -> np.ndarray:
        whole, spec = times.round(), self.spec
        if (bad := np.abs(times - whole) > (_SUMMER_TIME if spec.is_date else _ROUNDING)).any():
            value = "a time of day" if spec.is_date else f"{times[bad][0]:g}"
            raise DataError(
                f"{spec.label} counts whole steps, but '{spec.axes[0]}' has {value} in "
                f"{table.row(bad.argmax())}. Use ou(), which takes times at any spacing."
            )
        return whole


def learn_coordinates(bar: Bar, table: Table) -> CoordinateEncoding:
    """Of a bar that is a process."""
    process = bar.process
    assert process is not None
    axes = [learn_variable(x, table) for x in process.axes]
    for axis in axes:
        is_label = axis.levels is not None and process.kind in ("ou", "matern")
        if is_label or axis.kind == "image" or axis.suffixes != ("",):
            raise DataError(
                f"{bar.label} needs numbers or dates, and '{axis.name}' holds neither. Convert it, "
                "or for visits that are a step apart use ar1()."
            )
        if axis.kind == "date" and len(axes) > 1:
            raise DataError(
                f"In {bar.label}, the date '{axis.name}' has no distance in common with the other "
                "coordinates. For a map in each period, write matern(x, y | period)."
            )
    if axes[0].levels is not None:
        axes[0] = replace(axes[0], levels=visits.in_order(axes[0], table, process.kind, bar.label))
    arms = [learn_variable(process.arm, table, as_labels=True)] if process.arm else []
    spec = ProcessSpec(
        process.kind,
        bar.label,
        bar.key or None,
        tuple(axis.name for axis in axes),
        process.nu,
        process.sphere,
        axes[0].levels,
        arms[0].levels if arms else None,
        axes[0].kind == "date",
    )
    origin = float(axes[0].numbers(table).min() % 1) if spec.is_date else 0.0
    return CoordinateEncoding(spec, (*axes, *arms), origin)


def coordinate_notes(spec: ProcessSpec, coordinates: np.ndarray) -> list[str]:
    """What the summary should say of how the coordinates were read."""
    if spec.visits is not None and spec.kind not in visits.UNORDERED:
        order = ", ".join(map(str, spec.visits))
        return [f"In {spec.label}, the visits are a step apart, in this order: {order}."]
    if len(spec.axes) != 2 or spec.sphere:
        return []
    for east, north in ((0, 1), (1, 0)):
        x, y = coordinates[:, east], np.abs(coordinates[:, north])
        is_named = re.match("lon|lng", spec.axes[east], re.I) and re.match(
            "lat", spec.axes[north], re.I
        )
        is_far = not east and y.min() > _FAR_FROM_EQUATOR and np.abs(x).min() > 1
        is_distorted = y.max() > _FAR_FROM_EQUATOR or np.ptp(coordinates, axis=0).max() > _LARGE_MAP
        if np.abs(x).max() <= 360 and y.max() <= 90 and (is_named or is_far) and is_distorted:
            return [
                f"The coordinates of {spec.label} look like degrees, whose lengths differ between "
                "east and north. If they are, give the longitude first, and add sphere=True."
            ]
    return []


def refuse_repeats(spec: ProcessSpec, design: Design, times: np.ndarray, table: Table) -> None:
    """Under `residual=`, each row needs a visit of its own."""
    if (design.count != 1).any():
        raise DataError(f"freq_weights repeat a visit, which residual='{spec.label}' cannot have.")
    codes = design.codes[spec.group] if spec.group else np.zeros(len(design))
    if (
        repeats := pd.DataFrame({"group": codes, "time": times[:, 0]}).duplicated().to_numpy()
    ).any():
        row = int(repeats.argmax())
        values = (
            f"{x} = {np.asarray(table.values(x))[row]}" for x in table.columns if x in _names(spec)
        )
        raise DataError(
            f"Under residual='{spec.label}' a group has one row a visit, but there are two with "
            f"{' and '.join(values)}. Average or drop the repeats, or use a process such as "
            "ou(t | g) in the formula, whose rows may share a time."
        )


def _names(spec: ProcessSpec) -> set[str]:
    return {*(spec.group or "").split(":"), *spec.axes}
