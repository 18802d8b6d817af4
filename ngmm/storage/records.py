"""One entry of the schema: how a stored record and an object become each other."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Record:
    """A field is written "name", or "name=attribute" where the class has another word for it."""

    place: str  # "module:Class", within ngmm; it is imported when a file needs it
    fields: str = ""
    added: Mapping[str, Any] = field(default_factory=dict)  # later fields: their value if absent
    omitted: str = ""  # attributes that are not saved, and take their defaults on loading
    retired: str = ""  # fields that files may hold, but that the class no longer needs

    @property
    def cls(self) -> Any:
        return resolve_name(f"ngmm.{self.place}")

    @cached_property
    def attributes(self) -> dict[str, str]:
        """By their stored names."""
        entries = (entry.split("=") for entry in (*self.fields.split(), *self.added))
        return {entry[0]: entry[-1] for entry in entries}

    def write(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Stored fields from attributes. One that the schema lacks would be lost, so it raises."""
        self.check(values)
        return {name: values[attribute] for name, attribute in self.attributes.items()}

    def read(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Attributes from stored fields."""
        older = {entry.split("=")[0]: copy.deepcopy(value) for entry, value in self.added.items()}
        found = {k: v for k, v in {**older, **stored}.items() if k not in self.retired.split()}
        if unknown := found.keys() - self.attributes.keys():
            raise UnknownRecord(f"the field '{min(unknown)}'")
        return {attribute: found[name] for name, attribute in self.attributes.items()}

    def check(self, attributes: Iterable[str]) -> None:
        if apart := {*self.attributes.values(), *self.omitted.split()} ^ set(attributes):
            raise TypeError(
                f"ngmm.{self.place} and its record in ngmm/storage/schema.py differ in "
                f"{', '.join(sorted(apart))}. Bring the record up to date."
            )


class UnknownRecord(Exception):
    """The file holds a record or a field that the schema lacks."""


def arguments(instance: Any) -> list[str]:
    """The fields that a dataclass is built from."""
    return [entry.name for entry in dataclasses.fields(instance) if entry.init]


def name_of(cls: type, table: Mapping[str, Record]) -> str | None:
    place = f"{cls.__module__}:{cls.__qualname__}"
    return next((name for name, entry in table.items() if f"ngmm.{entry.place}" == place), None)


def named(name: str, table: Mapping[str, Record]) -> Record:
    if name not in table:
        raise UnknownRecord(f"a '{name}'")
    return table[name]
