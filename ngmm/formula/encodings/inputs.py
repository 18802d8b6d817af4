"""The inputs of one network, as numbers, codes and images."""

from dataclasses import dataclass

import numpy as np

from ngmm.errors import DataError, DataWarning, FormulaError, warn
from ngmm.formula.data import labels
from ngmm.formula.data.numeric import require
from ngmm.formula.data.table import Table
from ngmm.formula.design import NetworkInputs, NetworkSpec
from ngmm.formula.encodings.multiplier import Multiplier
from ngmm.formula.language.syntax import Network
from ngmm.formula.values.variables import Variable, learn_variable, present

_FEWEST_IDENTIFIERS = 50


@dataclass(frozen=True)
class NetworkEncoding:
    spec: NetworkSpec
    variables: tuple[Variable, ...]
    image_shape: tuple[int, ...]
    image_is_bytes: bool
    by: Multiplier | None = None

    def encode(self, table: Table) -> NetworkInputs:
        numbers = np.empty((len(table), len(self.spec.numeric)), order="F")
        codes = np.empty((len(table), len(self.spec.categorical)), dtype=np.int64)
        images, number, code = None, 0, 0
        for variable in self.variables:
            if variable.kind == "image":
                images = self._images(variable, table)
                continue
            known = present(variable.expression, table)
            rows = slice(None) if known.all() else known
            part = table.select(variable.expression.columns).where(known)
            if variable.levels is None:
                block = numbers[:, number : number + len(variable.suffixes)]
                block[~known] = np.nan
                block[rows] = variable.numbers(part)
                number += len(variable.suffixes)
            else:
                count = len(variable.levels)
                codes[~known, code] = count if self.spec.levels[code] > count else -1
                codes[rows, code] = self._codes(variable, part, count)
                code += 1
        return NetworkInputs(numbers, codes, images, self.by.encode(table) if self.by else None)

    def _codes(self, variable: Variable, table: Table, count: int) -> np.ndarray:
        codes, unseen = variable.codes(table)
        if len(unseen):
            warn(
                f"'{variable.name}' has levels that were not seen at fit: {labels.show(unseen)}. "
                f"{self.spec.label} treats them as the average level.",
                DataWarning,
            )
        return np.where(codes < count, codes, -1)

    def _images(self, variable: Variable, table: Table) -> np.ndarray:
        if not len(table):
            return np.empty((0, *self.image_shape), np.uint8 if self.image_is_bytes else np.float32)
        images = np.asarray(variable.value(table))
        if (
            images.shape[1:] != self.image_shape
            or (images.dtype == np.uint8) != self.image_is_bytes
        ):
            raise DataError(
                f"Column '{variable.name}' held {'uint8' if self.image_is_bytes else 'float'} "
                f"images of shape {self.image_shape} at fit, but now holds {images.dtype} images "
                f"of shape {images.shape[1:]}. Prepare them as the training images were."
            )
        if not self.image_is_bytes:
            extremes = np.stack([images.min(axis=(1, 2, 3)), images.max(axis=(1, 2, 3))], axis=1)
            what = f"A pixel of '{variable.name}'"
            require(np.isfinite(extremes), what, extremes, table, "Correct or drop such images.")
        return images


def learn_inputs(network: Network, table: Table, warnings: list[str]) -> NetworkEncoding:
    variables, sizes = [], []
    for expression in network.inputs:
        part = table.select(expression.columns).where(present(expression, table))
        if not len(part):
            raise DataError(f"'{expression.name}' is missing in every row. Remove it from nn().")
        variable = learn_variable(expression, part)
        variables.append(variable)
        if variable.levels is not None:
            sizes.append(len(variable.levels) + (len(part) < len(table)))
            warnings += labels.lookalikes(variable.name, variable.levels)
            if len(variable.levels) > max(_FEWEST_IDENTIFIERS, 0.9 * len(part)):
                warnings.append(
                    f"'{variable.name}' has {len(variable.levels):,} different labels in "
                    f"{len(part):,} rows, like an identifier or free text, so a network can learn "
                    "little from it. Leave it out."
                )
    images = [variable.name for variable in variables if variable.kind == "image"]
    if len(images) > 1:
        raise FormulaError(
            f"{network.label} has the images {labels.show(images)}, but a network takes one. "
            "Give each its own nn(), or stack them as channels."
        )
    spec = NetworkSpec(
        label=network.label,
        numeric=tuple(
            v.name + s for v in variables if v.kind in ("numeric", "date") for s in v.suffixes
        ),
        categorical=tuple(v.name for v in variables if v.kind == "categorical"),
        levels=tuple(sizes),
        image=images[0] if images else None,
        columns=tuple(dict.fromkeys(c for x in network.inputs for c in x.columns)),
        options=dict(network.options),
    )
    sample = table.values(images[0]) if images else np.empty(0)
    return NetworkEncoding(spec, tuple(variables), sample.shape[1:], sample.dtype == np.uint8)
