"""Values as JSON and a list of arrays.

JSON's own scalars and lists stand for themselves. Anything else is {"type": name, "fields": {...}}.
"""

import dataclasses
import datetime
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import torch

from ngmm.families import Family
from ngmm.families.links import LINKS
from ngmm.formula.data.table import Table
from ngmm.formula.language.expression import Expression
from ngmm.storage import labelled, records, schema
from ngmm.storage.labelled import Parts


class Packer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            self.arrays.append(value)
            return {"type": "array", "fields": {"number": len(self.arrays) - 1}}
        name, fields = _take_apart(value)
        return {"type": name, "fields": {key: self.pack(part) for key, part in fields.items()}}


def _take_apart(value: Any) -> Parts:
    match value:
        case Parts():
            return value
        case Expression():
            return Parts("expression", {"source": value.source})
        case Family():
            return _family(value)
        case Table():
            columns = {name: value.values(name) for name in value.columns}
            return Parts("table", {"index": value.index, "columns": columns})
        case _ if dataclasses.is_dataclass(value):
            name = stored_name(type(value), schema.PARTS)
            values = {key: getattr(value, key) for key in records.arguments(value)}
            return Parts(name, schema.PARTS[name].write(values))
        case torch.Tensor():
            tensor = value.detach().cpu()
            # numpy has no bfloat16, and float32 holds every one exactly.
            wide = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
            return Parts("tensor", {"values": wide.numpy()})
        case tuple():
            return Parts("tuple", {"items": list(value)})
        case Mapping():
            return Parts("dict", {"keys": list(value), "values": list(value.values())})
        case pd.Index() | pd.Series() | pd.DataFrame():
            return labelled.take_apart(value)
        case float() | Decimal():
            return Parts("float" if isinstance(value, float) else "decimal", {"text": str(value)})
        case torch.device():
            return Parts("text", {"text": str(value)})
        case datetime.date() | datetime.timedelta() | pd.Interval():
            return labelled.take_label_apart(value)
    raise TypeError(f"A {type(value).__name__} cannot be saved. Use pickle for this fit.")


def stored_name(cls: type, table: Mapping[str, records.Record]) -> str:
    if (name := records.name_of(cls, table)) is None:
        raise TypeError(f"{cls.__qualname__} has no record in the saved format. Use pickle.")
    return name


def _family(family: Family) -> Parts:
    """Attributes beyond the schema's are a user's, and are kept if they are plain values."""
    link, name = family.link, records.name_of(type(family), schema.FAMILIES)
    known = schema.FAMILIES[name].attributes if name else {}
    plain = bool | int | float | str | np.number | None
    own = {
        k: x for k, x in vars(family).items() if isinstance(x, plain) and k not in known.values()
    }
    fields = {
        "name": name or type(family).__name__,
        "built_in": name is not None,
        "link": link.name if type(link) is type(LINKS.get(link.name)) else None,
        "attributes": own | {key: getattr(family, attribute) for key, attribute in known.items()},
    }
    return Parts("family", fields)
