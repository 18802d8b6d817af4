"""One network with a set of outputs for each task, such as a student's subjects."""

import torch
from torch import Tensor, nn

from ngmm.terms.deep.encoding import Encoded


class Tasks(nn.Module):
    """The last code picks a row's outputs. Neighbours that differ only in it share one pass."""

    def __init__(self, network: nn.Module, tasks: int) -> None:
        super().__init__()
        self.network, self.tasks = network, tasks

    def forward(self, x: Encoded) -> Tensor:
        task, x = x.codes[:, -1], x._replace(codes=x.codes[:, :-1])
        is_new = torch.zeros_like(task, dtype=torch.bool)
        is_new[0] = True
        for part in x:
            if part is not None:
                is_new[1:] |= (part[1:] != part[:-1]).flatten(1).any(dim=1)
        images = None if x.images is None else x.images[is_new]
        found = self.network(Encoded(x.numbers[is_new], x.codes[is_new], images))
        return found.unflatten(1, (self.tasks, -1))[is_new.cumsum(0) - 1, task]
