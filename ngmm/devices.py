"""Keeping the package's own tensors on the CPU, whatever default device torch has been given."""

import inspect
from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import torch

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)


def on_cpu(function: _Function) -> _Function:
    """The function, with the CPU as torch's default device while it runs."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # A device context slows every torch call, so it is entered only where it is needed.
        if torch.get_default_device().type == "cpu":
            return function(*args, **kwargs)
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return cast(_Function, wrapper)


def methods_on_cpu(cls: _Class) -> _Class:
    """The class, with `on_cpu` around its constructor and its public methods and properties."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if name.startswith("_") and name != "__init__":
            continue
        if inspect.isfunction(member):
            setattr(cls, name, on_cpu(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(on_cpu(member.fget)))
        elif isinstance(member, cached_property):
            member.func = on_cpu(member.func)
    return cls
