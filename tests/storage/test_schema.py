"""The schema, the classes and the formats already released stay in step."""

import dataclasses
import json
import typing
from pathlib import Path

import pytest

import ngmm
from ngmm.storage import migrations, records, schema
from ngmm.storage.records import Record
from ngmm.terms.base import Term

TABLES = schema.PARTS, schema.FAMILIES, schema.RESULTS


def test_every_record_leads_to_its_class_and_back():
    for table in TABLES:
        assert [records.name_of(record.cls, table) for record in table.values()] == list(table)


def test_every_record_has_just_the_fields_of_its_class():
    for record in schema.PARTS.values():
        record.check(records.arguments(record.cls))
    with pytest.raises(TypeError, match="differ in adaptive"):
        Record("likelihood.methods:Quadrature", "nodes").write(vars(ngmm.Quadrature()))


def test_every_family_has_a_record_with_its_attributes():
    for cls in vars(ngmm.families).values():
        if isinstance(cls, type) and issubclass(cls, ngmm.families.Family) and hasattr(cls, "name"):
            record = schema.FAMILIES[records.name_of(cls, schema.FAMILIES)]
            record.check(vars(cls()).keys() - {"link"})


def test_every_class_that_a_stored_field_may_hold_has_a_record():
    stored = {record.cls for record in schema.PARTS.values()}
    hints = [hint for cls in stored for hint in typing.get_type_hints(cls).values()]
    for hint in hints:
        hints += typing.get_args(hint)
    held = {hint for hint in hints if isinstance(hint, type) and dataclasses.is_dataclass(hint)}
    held |= {*Term.__subclasses__()}
    # An expression is stored as its source; the others live only during a computation.
    unsaved = {"Expression", "LogPosteriors", "Held", "Linearised"}
    assert {cls.__name__ for cls in held - stored} <= unsaved


def test_every_record_of_the_first_format_can_be_read():
    listed = json.loads((Path(__file__).parent / "format-1.json").read_text())
    state = {n: {"type": n, "fields": dict.fromkeys(x.split())} for n, x in listed.items()}
    for value in migrations.migrate(1, {"state": state}, [])["state"].values():
        record = schema.PARTS[value["type"]]
        assert set(record.read(value["fields"])) == set(record.attributes.values())


def test_a_record_outlives_renamed_added_and_retired_fields():
    record = Record("any:Class", "a b=second", added={"c=third": []}, omitted="e", retired="d")
    assert record.read({"a": 1, "b": 2, "d": 4}) == {"a": 1, "second": 2, "third": []}
    assert record.write({"a": 1, "second": 2, "third": 3, "e": 5}) == {"a": 1, "b": 2, "c": 3}
    with pytest.raises(records.UnknownRecord, match="'f'"):
        record.read({"a": 1, "b": 2, "f": 6})
