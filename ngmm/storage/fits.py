"""Saving and loading results, which give their parts by `_state` and take them by `_from_state`."""

from collections.abc import Mapping
from typing import Any

import torch

from ngmm.devices import on_cpu
from ngmm.families import Family
from ngmm.storage import archive, records, schema
from ngmm.storage.packing import Packer, stored_name
from ngmm.storage.unpacking import Refusal, Unpacker


def save(results: Any, path: archive.Location, data: bool = True) -> None:
    """Write a fit to one file. `data=False` leaves the training rows out."""
    if not isinstance(data, bool):
        raise TypeError(
            f"data= says whether to keep the training rows: True or False, not a "
            f"{type(data).__name__}."
        )
    kind, packer = stored_name(type(results), schema.RESULTS), Packer()
    state = schema.RESULTS[kind].write(results._state(data))
    packed = {key: packer.pack(value) for key, value in state.items()}
    archive.write(path, {"kind": kind, "state": packed}, packer.arrays)


@on_cpu
def load(
    path: archive.Location,
    networks: Mapping[str, torch.nn.Module] | None = None,
    trusted: bool = False,
    *,
    family: Family | None = None,
) -> Any:
    """Read a fit that its `save` method wrote, in this release or an earlier one.

    No code in the file is run. A file that is damaged, of another kind or from a newer release
    raises a `ValueError` that says which.

    Args:
        path: The file's name.
        networks: Your own modules, if the fit used any, under the names that they had then. Copies
            of them get the saved weights.
        trusted: Whether to accept a formula that calls more than the known transforms. Such a call
            could do anything once you predict, so set this only if you trust the file's author.
        family: An instance of your own subclass of `Family`, if the fit used one.

    Returns:
        The `NGMMResults` or `LatentResults` that was saved.

    Example:
        >>> import ngmm
        >>> sleep = ngmm.datasets.load("sleepstudy")
        >>> fit = ngmm.glmm("Reaction ~ Days + (1 | Subject)", sleep)
        >>> fit.save("sleep.ngmm")
        >>> ngmm.load("sleep.ngmm").params.round(1).tolist()
        [251.4, 10.5]
    """
    if not isinstance(networks, Mapping | None):
        raise TypeError(
            f"networks= takes {{'name': module}}, as at fit, not a {type(networks).__name__}."
        )
    if not isinstance(trusted, bool):
        raise TypeError(f"trusted= must be True or False, not {trusted!r}.")
    content, arrays = archive.read(path)
    unpacker = Unpacker(arrays, networks or {}, family, trusted)
    try:
        # Tensors made in inference mode could never take part in a gradient.
        with torch.inference_mode(False):
            state = {key: unpacker.unpack(value) for key, value in content["state"].items()}
            record = records.named(content["kind"], schema.RESULTS)
            return record.cls._from_state(record.read(state))
    except records.UnknownRecord as unknown:
        raise ValueError(
            f"'{path}' holds {str(unknown)[:200]}, which this release does not know. Either a "
            "newer ngmm saved it, so upgrade; or it is damaged or was altered."
        ) from None
    except Refusal as refusal:
        raise ValueError(f"Cannot load '{path}'. {refusal}") from refusal.__cause__
    except Exception as error:  # Wrong contents can fail in any constructor, in any way.
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
