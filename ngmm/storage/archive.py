"""The file: a zip of a header, one JSON document and arrays, checked whole before it is used."""

import contextlib
import hashlib
import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ngmm.storage.migrations import VERSION, migrate

Location: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 4 * 2**30  # unpacked
MOST_JSON_BYTES = 2**28
_MOST_HEADER_BYTES = 2**16
_HEADER, _CONTENT = "ngmm.json", "fit.json"
_FIRST_NAME = 30  # the place of the first member's name in a zip file
_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, LookupError, TypeError)


def write(path: Location, content: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Replace the file at once, so that a failure leaves the old one as it was."""
    members = {_CONTENT: json.dumps(content, allow_nan=False, separators=(",", ":")).encode()}
    if excess := _excess(len(members[_CONTENT]), sum(array.nbytes + 128 for array in arrays)):
        raise ValueError(f"This fit is too large to save: {excess}. Save it with data=False.")
    for number, array in enumerate(arrays):
        buffer = io.BytesIO()
        np.lib.format.write_array(buffer, array, version=(1, 0), allow_pickle=False)
        members[f"arrays/{number}.npy"] = buffer.getvalue()
    header = {"format": "ngmm", "version": VERSION, "sha256": _digest(members)}
    members = {_HEADER: json.dumps(header).encode(), **members}

    target = Path(path).expanduser().resolve()
    coarse = target.with_name(f".{secrets.token_hex(8)}.ngmm.tmp")
    try:
        with open(coarse, "xb") as file:
            # A file that was private stays so. Some file systems have no modes.
            with contextlib.suppress(OSError):
                shutil.copymode(target, coarse)
            _write_zip(file, members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(coarse, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            coarse.unlink()


def _write_zip(file: IO[bytes], members: dict[str, bytes]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, payload in members.items():
            # A bare ZipInfo has a fixed date, so one fit always gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), payload, zipfile.ZIP_DEFLATED, compresslevel=1)


def read(path: Location) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The contents in today's format, whichever the file has."""
    with open(Path(path).expanduser(), "rb") as file:
        start = file.read(_FIRST_NAME + len(_HEADER))
        try:
            archive = zipfile.ZipFile(file)
        except (*_FAULTS, ValueError) as error:
            if start[_FIRST_NAME:] == _HEADER.encode() or b"PK\3\4".startswith(start[:4]):
                raise damaged(path, "it is cut off" if start else "it is empty") from error
            raise _foreign(path, start) from None
        try:
            if _HEADER not in archive.namelist():
                raise _foreign(path, start)
            version, members = _checked_members(path, archive)
            content = json.loads(members.pop(_CONTENT))
            arrays = [_array(members.pop(name)) for name in list(members)]
            return migrate(version, content, arrays), arrays
        except _Unreadable:
            raise
        except (*_FAULTS, ValueError, AttributeError) as error:
            raise damaged(path, str(error)) from error


def _checked_members(path: Location, archive: zipfile.ZipFile) -> tuple[int, dict[str, bytes]]:
    header = json.loads(_member(archive, _HEADER, _MOST_HEADER_BYTES))
    if header["format"] != "ngmm":
        raise _foreign(path, b"")
    if header["version"] > VERSION:
        raise _Unreadable(
            f"'{path}' was saved by a newer ngmm, in format {header['version']}; this release "
            f"reads up to format {VERSION}. Upgrade ngmm."
        )
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    names = [f"arrays/{number}.npy" for number in range(sum(n.endswith(".npy") for n in sizes))]
    if excess := _excess(sizes[_CONTENT], sum(sizes.values()) - sizes[_CONTENT] - sizes[_HEADER]):
        raise _Unreadable(f"'{path}' is too large to be a saved fit: {excess}. Save the fit again.")
    members = {name: _member(archive, name, sizes[name]) for name in (_CONTENT, *names)}
    if _digest(members) != header["sha256"]:
        raise damaged(path, "its contents do not match its checksum")
    return header["version"], members


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    # Only deflate can be stopped at a size, whatever the member claims of itself.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(name) as member:
        return member.read(most)


def _array(payload: bytes) -> np.ndarray:
    """numpy's own reader would allocate whatever shape the header claims."""
    stream = io.BytesIO(payload)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {dtype}")
    flat = np.frombuffer(payload, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_column else "C").astype(dtype.newbyteorder("="))


def _digest(members: dict[str, bytes]) -> str:
    digest = hashlib.sha256()
    for payload in members.values():
        digest.update(payload)
    return digest.hexdigest()


def _excess(text: int, arrays: int) -> str | None:
    for size, most, what in ((text, MOST_JSON_BYTES, "text"), (arrays, MOST_BYTES, "arrays")):
        if size > most:
            return f"its {what} would take {size >> 20:,} MiB, and the limit is {most >> 20:,} MiB"
    return None


class _Unreadable(ValueError):
    """A fault that already has its message."""


def damaged(path: Location, cause: str) -> ValueError:
    return _Unreadable(
        f"'{path}' is damaged or was altered ({cause[:200]}). Restore it from a copy, or save the "
        "fit again."
    )


def _foreign(path: Location, start: bytes) -> ValueError:
    hint = " It looks like a pickle, which ngmm never opens." if start[:1] == b"\x80" else ""
    return _Unreadable(f"'{path}' is not an ngmm file.{hint} Give one that fit.save() wrote.")
