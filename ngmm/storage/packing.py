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
from ngmm.formula.expression import Expression
from ngmm.formula.table import Table
from ngmm.storage import labelled, names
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
            kept = (f.name for f in dataclasses.fields(value) if f.metadata.get("stored", f.init))
            return Parts(names.name_of(type(value)), {key: getattr(value, key) for key in kept})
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


def _family(family: Family) -> Parts:
    """A user's own class is stored by its name, with the attributes that are plain values."""
    cls, link = type(family), family.link
    plain = bool | int | float | str | np.number | None
    fields = {
        "name": names.name_of(cls, names.FAMILIES) if names.is_family(cls) else cls.__name__,
        "built_in": names.is_family(cls),
        "link": link.name if type(link) is type(LINKS.get(link.name)) else None,
        "attributes": {key: x for key, x in vars(family).items() if isinstance(x, plain)},
    }
    return Parts("family", fields)
