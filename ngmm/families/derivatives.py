"""Elementwise derivatives of a family's log density. No result carries a graph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ngmm.families.arguments import DISPERSION, MAIN, Arguments, Expansion
from ngmm.families.base import Family

Density = Callable[[Tensor, Tensor, Arguments], Tensor]  # of y, the weight and the predictors
Pairs = dict[tuple[str, str], Tensor]


def mass(family: Family, weight: Tensor, count: Tensor) -> Tensor:
    """What multiplies each row's kernel in the log-likelihood."""
    return weight * count if family._weight_multiplies else count


def peak_eta(family: Family, y: Tensor, weight: Tensor) -> Tensor:
    """About where each row's density is highest. For a zero, that is any small mean."""
    if family.support == "binomial":
        return family.link((y * weight + 0.1) / (weight + 0.2))
    if family.support == "real" and family.link.name != "log":
        return family.link(y)
    small = 0.05 * (1 if family.support == "count" else y.abs().mean())
    return family.link(y.where(y > 0, small))


def expand(
    family: Family, y: Tensor, weight: Tensor, at: Arguments, names: tuple[str, ...]
) -> Expansion:
    """The kernel in the named predictors, the main one first. It has the full shape in `at`.

    The value and the main slope are new tensors, which the caller may overwrite.
    """
    # A subclass with its own kernel must not inherit derivatives that were written for another.
    own = vars(type(family))
    by_hand = len(names) == 1 and "_shortcut" in own
    if by_hand and (quick := family._shortcut(y, at.eta, at.dispersion)):
        return Expansion(quick[0], {MAIN: quick[1]}, {(MAIN, MAIN): quick[2]})
    if "_expansion" in own and (found := family._expansion(y, weight, at, names)):
        return found
    return differentiate(family.row_kernel, y, weight, at, names)[0]


def in_eta(family: Family, y: Tensor, eta: Tensor, dispersion: Tensor) -> tuple[Tensor, ...]:
    """The kernel of a family with one predictor, its slope, and its curvature, as new tensors."""
    at = Arguments(main=eta, dispersion=dispersion)
    found = expand(family, y, y.new_ones(()), at, (MAIN,))
    return found.value, found.slopes[MAIN], found.curvatures[MAIN, MAIN]


def differentiate(
    density: Density,
    y: Tensor,
    weight: Tensor,
    at: Arguments,
    names: tuple[str, ...],
    against: Pairs | None = None,
) -> tuple[Expansion, dict[str, Tensor]]:
    """By autograd: the expansion, and the slopes of the curvatures' sum weighted by `against`."""
    full = np.broadcast_shapes(y.shape, *(x.shape for x in at.values()))  # torch's imports sympy
    with _recording() as leaf:
        given = Arguments({name: leaf(x) for name, x in at.items()})
        by = [(given[x].log() if x == DISPERSION else given[x]).expand(full) for x in names]
        for name, x in zip(names, by, strict=True):
            given[name] = x.requires_grad_().exp() if name == DISPERSION else x.requires_grad_()
        value = density(leaf(y), leaf(weight), given)
        slopes = _derivatives(value, names, by, again=True)
        if MAIN in names and MAIN not in slopes:
            slopes[MAIN] = torch.zeros_like(by[0])
        bends: Pairs = {}
        for first, slope in slopes.items():
            k = names.index(first)
            again = any(first in pair for pair in against or ())
            found = _derivatives(slope, names[k:], by[k:], again)
            bends |= {(first, second): -x for second, x in found.items()}
        terms = (bends[pair] * leaf(x) for pair, x in (against or {}).items() if pair in bends)
        third = _derivatives(sum(terms, value.new_zeros(())), names, by, again=False)
    if MAIN in names and (MAIN, MAIN) not in bends:
        bends[MAIN, MAIN] = torch.zeros_like(slopes[MAIN])
    # Autograd may hand one tensor to several predictors, or a view of a single number.
    slopes = {name: x.detach() for name, x in slopes.items()}
    if MAIN in slopes:
        slopes[MAIN] = slopes[MAIN].clone() if len(names) > 1 else slopes[MAIN].contiguous()
    return Expansion(value.detach(), slopes, {k: x.detach() for k, x in bends.items()}), third


@contextmanager
def _recording() -> Iterator[Callable[[Tensor], Tensor]]:
    """Gives a maker of leaves that autograd accepts, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.enable_grad():
        yield lambda x: x.clone() if x.is_inference() else x.detach()


def _derivatives(
    values: Tensor, names: tuple[str, ...], by: list[Tensor], again: bool
) -> dict[str, Tensor]:
    if not values.requires_grad:
        return {}
    found = torch.autograd.grad(
        values.sum(), by, retain_graph=True, create_graph=again, allow_unused=True
    )
    return {name: x for name, x in zip(names, found, strict=True) if x is not None}
