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
    roughness: Tensor  # (weights,) how heavily each is penalised beside the others


def parts(network: Network) -> list[Part]:
    """Every parameter is in exactly one."""
    bias, direct, deep = network.split(torch.arange(network.size))
    skip, *places = direct.split(network.direct_widths)
    sources = network.columns.sources
    found = [_even("bias", bias)] if network.bias else []
    found += [_even("skip", skip[sources == source]) for source in sources.unique()]
    for block, index in zip(network.blocks, places, strict=True):
        roughness = block.roughness.repeat_interleave(network.rank)
        kind: Kind = "curve" if len(block.columns) == 1 else "surface"
        found.append(Part(kind, index.flatten(), roughness))
    if network.layers:
        first, *inner, last = network.layers.split(deep)
        fed = sources[network.layers.columns]
        found += [_even("input", first[:-1][fed == source]) for source in fed.unique()]
        found.append(_even("offsets", torch.cat([layer[-1] for layer in (first, *inner)])))
        found += [_even("inner", layer[:-1]) for layer in inner]
        found.append(_even("output", last))
    return found


def diagonal(network: Network) -> Tensor:
    """The weights that give each output after the first its own feature, smoothest first."""
    direct = network.split(torch.arange(network.size))[1]
    lines = torch.zeros(network.direct_widths[0], dtype=torch.float64)
    order = torch.cat([lines, *(block.roughness for block in network.blocks)]).argsort(stable=True)
    return direct[order, 1:].diagonal()


def _even(kind: Kind, index: Tensor) -> Part:
    return Part(kind, index.flatten(), torch.ones(index.numel(), dtype=torch.float64))


def without(network: Network, idle: Tensor) -> tuple[Network, Tensor]:
    """Drop the blocks, inputs and units whose weights are all `idle`. Also gives what is kept."""
    kept = torch.ones_like(idle)
    _, idle_direct, idle_deep = network.split(idle)
    _, kept_direct, kept_deep = network.split(kept)
    widths, blocks, layers = network.direct_widths, [], network.layers
    masks_of_blocks = idle_direct.split(widths)[1:], kept_direct.split(widths)[1:]
    for block, is_idle, is_kept in zip(network.blocks, *masks_of_blocks, strict=True):
        if is_idle.all():
            is_kept.fill_(False)
        else:
            blocks.append(block)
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
    return replace(network, blocks=tuple(blocks), layers=layers), kept
