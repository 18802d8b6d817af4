"""A user's own module, behind the interface of the built-in networks."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ngmm.terms.deep.encoding import Encoded, Encoding

# Each dropout, and how many trailing dimensions share one draw.
_DROPOUTS: dict[Callable, int] = {
    functional.dropout: 0,
    functional.dropout1d: 1,
    functional.dropout2d: 2,
    functional.dropout3d: 3,
}
_DRAWS = (torch.rand, torch.randn, torch.rand_like, torch.randn_like, torch.bernoulli, torch.normal)


class Custom(nn.Module):
    """Calls a copy of the module with the images, the table, or both in that order."""

    def __init__(
        self, name: str, module: nn.Module, encoding: Encoding, generator: Generator
    ) -> None:
        super().__init__()
        self.name, self.module, self.encoding = name, copy.deepcopy(module), encoding
        self.generator = generator
        self.zero_grad()

    def forward(self, x: Encoded) -> Tensor:
        given = [] if x.images is None else [x.images.contiguous()]
        if self.encoding.has_table:
            given.append(self._table(x))
        with _OwnDraws(self.generator):
            found = self.module(*given)
        rows = len(x.numbers)
        if isinstance(found, Tensor) and found.ndim == 0 and rows == 1:
            return found.reshape(1, 1)  # a bare squeeze() also drops the rows when there is one
        if not (isinstance(found, Tensor) and found.ndim in (1, 2) and len(found) == rows):
            what = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else type(found)
            raise ValueError(
                f"The network '{self.name}' returned {what} for {rows} rows. It must return one "
                "tensor, of shape (rows,) or (rows, outputs)."
            )
        return found if found.ndim == 2 else found[:, None]

    def expected(self) -> str:
        """What the module is called with, in words."""
        encoding, parts = self.encoding, []
        if encoding.image_shape:
            height, width, channels = encoding.image_shape
            parts.append(f"images of shape (rows, {channels}, {height}, {width})")
        if encoding.has_table:
            numbers, flags = len(encoding.knots), len(encoding.scaler.flagged)
            levels = sum(map(len, encoding.shares))
            parts.append(
                f"a table of shape (rows, {numbers + flags + levels}), whose columns are {numbers} "
                f"scaled numbers, {flags} flags of missing values and {levels} levels of categories"
            )
        return ", then ".join(parts)

    def _table(self, x: Encoded) -> Tensor:
        columns = [x.numbers]
        for codes, shares in zip(x.codes.T, self.encoding.shares, strict=True):
            hot = functional.one_hot(codes.clamp(min=0), len(shares)).to(x.numbers)
            columns.append(torch.where(codes[:, None] < 0, shares.to(hot), hot))
        return torch.cat(columns, dim=1)


class _OwnDraws(TorchFunctionMode):
    """Within this thread, dropout and plain noise come from one generator, not the global one."""

    def __init__(self, generator: Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_function__(
        self, func: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _DROPOUTS and kwargs["training"] and 0 < kwargs["p"] < 1:
            x, shared, kept = args[0], _DROPOUTS[func], 1 - kwargs["p"]
            shape = (*x.shape[: x.ndim - shared], *[1] * shared)
            mask = torch.rand(shape, generator=self.generator, dtype=torch.float32) < kept
            return x * mask.to(x) / kept
        if func in _DRAWS and kwargs.get("generator") is None:
            tensors = [x for x in args if isinstance(x, Tensor)]
            device = tensors[0].device if tensors else torch.device(kwargs.get("device") or "cpu")
            if device == self.generator.device:
                kwargs = {**kwargs, "generator": self.generator}
        return func(*args, **kwargs)
