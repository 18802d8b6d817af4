"""Elementwise derivatives of a family's log density. No result carries a graph."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ngmm.families.base import Family


def in_eta(family: Family, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...]:
    """The log kernel, its slope, and its curvature (minus the second derivative).

    `eta` has the full shape. The results are new tensors, which the caller may overwrite.
    """
    # A subclass with its own kernel must not inherit derivatives that were written for another.
    if "_shortcut" in vars(type(family)) and (found := family._shortcut(y, eta, dispersion)):
        return found
    with _recording(y, eta, dispersion) as (y, eta, dispersion):
        kernel = family.log_kernel(y, eta.requires_grad_(), dispersion)
        slope = _derivative(kernel, eta)
        return kernel.detach(), slope.detach().contiguous(), -_derivative(slope, eta, last=True)


def curvature_slope(family: Family, y: Tensor, eta: Tensor, dispersion: Tensor) -> Tensor:
    """The derivative of the curvature in eta."""
    with _recording(y, eta, dispersion) as (y, eta, dispersion):
        slope = _derivative(family.log_kernel(y, eta.requires_grad_(), dispersion), eta)
        return -_derivative(_derivative(slope, eta), eta, last=True)


def kernel_in_dispersion(
    family: Family, y: Tensor, eta: Tensor, dispersion: Tensor, curvature: bool = False
) -> tuple[Tensor, ...]:
    """Derivatives in the log dispersion: of the kernel, once and twice, and of its slope.

    With `curvature`, that of its curvature follows.
    """
    by_hand = "_dispersion_shortcut" in vars(type(family)) and not curvature
    if by_hand and (known := family._dispersion_shortcut(y, eta, dispersion)):
        return known
    with _recording(y, eta, dispersion.log().expand_as(eta)) as (y, eta, log):
        kernel = family.log_kernel(y, eta.requires_grad_(), log.requires_grad_().exp())
        first = _derivative(kernel, log)
        found = [first, _derivative(first, log), _derivative(first, eta)]
        if curvature:
            found.append(-_derivative(found[2], eta))
        return tuple(x.detach() for x in found)


def constant_in_dispersion(
    family: Family, y: Tensor, weight: Tensor, dispersion: Tensor
) -> tuple[Tensor, Tensor]:
    """The first and second derivatives of the log constant in the log dispersion."""
    with _recording(y, weight, dispersion.log().expand_as(y)) as (y, weight, log):
        first = _derivative(family.log_constant(y, weight, log.requires_grad_().exp()), log)
        return first.detach(), _derivative(first, log, last=True)


@contextmanager
def _recording(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """Leaves that autograd accepts, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield [x.clone() if x.is_inference() else x.detach() for x in tensors]


def _derivative(values: Tensor, by: Tensor, last: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(by)
    return torch.autograd.grad(values.sum(), by, create_graph=not last, materialize_grads=True)[0]
