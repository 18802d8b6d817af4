"""Time zones, by name where that gives the same clock times, and otherwise by their offsets."""

import datetime
import hashlib
import io
import struct
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_DAY = 86_400
_LIMIT = 2**31 - 2 * _DAY  # seconds from 1970, as far as a table of offsets can reach


def describe(times: pd.DatetimeIndex) -> str | list[list[int]] | None:
    """A name; or the seconds since 1970 at which each offset begins, and the offsets."""
    if (zone := times.tz) is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").partition("zoneinfo/")[2]  # dateutil's
    with suppress(ValueError, TypeError, LookupError, OSError):
        offset = zone.utcoffset(None)
        name = name or ("" if offset is None else str(datetime.timezone(offset)))
        if name and _agrees(times, name):
            return name
    if not _agrees(times, table := _offsets(times)):
        raise ValueError(
            f"Times in the zone {zone!r} cannot be saved exactly. Convert them to a named zone, as "
            "in .dt.tz_convert('Europe/Paris'), and fit again."
        )
    return table


def restore(zone: str | list[list[int]]) -> Any:
    """What `tz_convert` takes. A table becomes a zone through the TZif format of RFC 8536."""
    if isinstance(zone, str):
        return zone
    from dateutil.tz import tzfile

    starts, offsets = zone
    kinds = list(dict.fromkeys(offsets))
    data = struct.pack(">4s16x6l", b"TZif", 0, 0, 0, len(starts), len(kinds), 1)
    data += struct.pack(f">{len(starts)}l", *starts) + bytes(map(kinds.index, offsets))
    data += b"".join(struct.pack(">lbb", offset, 0, 0) for offset in kinds) + b"\0"
    # pandas keeps each zone's transitions under its file name.
    return tzfile(io.BytesIO(data), f"saved-{hashlib.sha256(data).hexdigest()[:16]}")


def _agrees(times: pd.DatetimeIndex, zone: str | list[list[int]]) -> bool:
    return times.tz_convert(restore(zone)).tz_localize(None).equals(times.tz_localize(None))


def _offsets(times: pd.DatetimeIndex) -> list[list[int]]:
    """From a year before the times to a year after them."""

    def offset(seconds: np.ndarray) -> np.ndarray:
        utc = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC")
        return utc.tz_convert(times.tz).tz_localize(None).to_numpy("M8[s]").view("i8") - seconds

    known = times.dropna().tz_convert(None).to_numpy("M8[s]").view("i8").clip(-_LIMIT, _LIMIT)
    first, last = (known.min(), known.max()) if len(known) else (0, 0)
    days = np.arange(max(first - 366 * _DAY, -_LIMIT), min(last + 366 * _DAY, _LIMIT), _DAY)
    found = offset(days)
    changes = np.flatnonzero(np.diff(found))
    low, high = days[changes], days[changes + 1]
    while (high - low > 1).any():
        middle = (low + high) // 2
        same = offset(middle) == found[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return [[-_LIMIT, *high.tolist()], found[np.r_[0, changes + 1]].tolist()]
