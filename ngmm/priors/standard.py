"""Independent standard normal effects: the prior of the paper, and the default."""

import math

import torch
from torch import Tensor


def log_normal(x: Tensor) -> Tensor:
    """The log density of a standard normal, for each element."""
    return -0.5 * x.square() - 0.5 * math.log(2 * math.pi)


def log_prior(points: Tensor) -> Tensor:
    """The joint log density of the standard normals along the last axis."""
    found = points.new_tensor(-0.5 * points.shape[-1] * math.log(2 * math.pi))
    for coordinate in points.unbind(-1):
        found = torch.addcmul(found, coordinate, coordinate, value=-0.5)
    return found
