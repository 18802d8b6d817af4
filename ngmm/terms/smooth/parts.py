"""The groups of a network's weights that share a penalty, and the network without some of them."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ngmm.terms.smooth.network import Network

Kind = Literal["bias", "skip", "curve", "surface", "input", "offsets", "inner", "output"]


@dataclass(frozen=True)
class Part:
    kind: Kind
    index: Tensor  # (weights,) its places in the network's parameters
    roughness: Tensor | None = None  # (weights,) of a radial block


def parts(network: Network) -> list[Part]:
    """Every parameter is in exactly one."""
    bias, direct, deep = network.split(torch.arange(network.size))
    skip, *blocks = direct.split(network.direct_widths)
    sources = network.columns.sources
    found = [Part("bias", bias)] if network.bias else []
    found += [Part("skip", skip[sources == source].flatten()) for source in sources.unique()]
    for radial, block in zip(network.blocks, blocks, strict=True):
        roughness = radial.roughness.repeat_interleave(network.rank)
        found.append(
            Part("curve" if len(radial.columns) == 1 else "surface", block.flatten(), roughness)
        )
    if network.layers:
        first, *inner, last = network.layers.split(deep)
        fed = sources[network.layers.columns]
        found += [Part("input", first[:-1][fed == source].flatten()) for source in fed.unique()]
        found.append(Part("offsets", torch.cat([layer[-1] for layer in (first, *inner)])))
        found += [Part("inner", layer[:-1].flatten()) for layer in inner]
        found.append(Part("output", last.flatten()))
    return found


def without(network: Network, idle: Tensor) -> tuple[Network, Tensor]:
    """Drop the blocks, inputs and units whose weights are all `idle`. Also gives what is kept."""
    kept = torch.ones_like(idle)
    _, idle_direct, idle_deep = network.split(idle)
    _, kept_direct, kept_deep = network.split(kept)
    widths, radials, layers = network.direct_widths, [], network.layers
    blocks = idle_direct.split(widths)[1:], kept_direct.split(widths)[1:]
    for radial, is_idle, is_kept in zip(network.blocks, *blocks, strict=True):
        if is_idle.all():
            is_kept.fill_(False)
        else:
            radials.append(radial)
    if layers:
        masks = layers.split(kept_deep)
        live = [~layer.all(dim=1) for layer in layers.split(idle_deep)]
        live = [rows[:-1] for rows in live[:-1]] + live[-1:]  # the biases are not units
        for depth, rows in enumerate(live):
            masks[depth][: len(rows)][~rows] = False
            if depth:
                masks[depth - 1][:, ~rows] = False
        hidden = tuple(int(rows.sum()) for rows in live[1:])
        layers = replace(layers, columns=layers.columns[live[0]], hidden=hidden)
        if not all(rows.any() for rows in live):
            layers = None
            kept_deep.fill_(False)
    return replace(network, blocks=tuple(radials), layers=layers), kept
