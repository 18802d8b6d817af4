"""Packed values, built again. Only the types named here and in `schema` can be built."""

import copy
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import torch

from ngmm.families import Family
from ngmm.families.links import LINKS
from ngmm.formula import Encoder, Table
from ngmm.formula.language.expression import Expression, from_source
from ngmm.storage import labelled, records, schema


class Refusal(Exception):
    """The file is sound, but needs something from the caller."""


class Unpacker:
    def __init__(
        self,
        arrays: list[np.ndarray],
        networks: Mapping[str, torch.nn.Module],
        family: Family | None,
        trusted: bool,
    ) -> None:
        self.networks, self.given_family, self.trusted = networks, family, trusted
        self.builders: dict[str, Callable[..., Any]] = {
            "array": lambda number: arrays[number],
            "tensor": lambda values: torch.from_numpy(values),
            "tuple": lambda items: tuple(items),
            "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
            "float": lambda text: float(text),
            "decimal": lambda text: Decimal(text),
            "text": lambda text: str(text),
            "table": Table,
            "expression": self.expression,
            "family": self.family,
            **labelled.BUILDERS,
        }

    def unpack(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        name, fields = value["type"], {key: self.unpack(x) for key, x in value["fields"].items()}
        if name in self.builders:
            return self.builders[name](**fields)
        record = records.named(name, schema.PARTS)
        built = record.cls(**record.read(fields))
        if isinstance(built, Encoder):
            # Prediction evaluates the stored expressions, but a refit evaluates this text.
            self.vet(built.parsed().expressions())
        if hasattr(type(built), "with_networks"):
            try:
                return built.with_networks(self.networks)
            except ValueError as error:
                raise Refusal(str(error)) from error
        return built

    def expression(self, source: str) -> Expression:
        expression = from_source(source)
        self.vet([expression])
        return expression

    def vet(self, expressions: Iterable[Expression]) -> None:
        for expression in () if self.trusted else expressions:
            if unknown := expression.unknown_calls():
                raise Refusal(
                    f"Its formula uses {unknown[0]}, which is not a known transform and could run "
                    "any code. If you trust whoever made the file, load it with trusted=True."
                )

    def family(
        self, name: str, built_in: bool, link: str | None, attributes: dict[str, Any]
    ) -> Family:
        given = self.given_family
        if built_in:
            record = records.named(name, schema.FAMILIES)
            known = {key: x for key, x in attributes.items() if key in record.attributes}
            own = {key: x for key, x in attributes.items() if key not in known}
            family, attributes = record.cls(), own | record.read(known)
        elif isinstance(given, Family) and type(given).__name__ == name:
            family = copy.copy(given)
        else:
            raise Refusal(
                f"It was fitted with your own family, {name}, and a file holds no code. Give an "
                f"instance again: ngmm.load(path, family={name}(...))."
            )
        vars(family).update(attributes)
        if link is not None:
            family.link = LINKS[link]
        return family
