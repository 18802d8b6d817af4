"""The networks that are tried for one `nn` term."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, combinations
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ngmm.errors import FormulaError
from ngmm.fitting.source import Source
from ngmm.formula.design import Design, NetworkInputs, NetworkSpec
from ngmm.terms.smooth.inputs import Columns
from ngmm.terms.smooth.layers import ACTIVATIONS, Layers
from ngmm.terms.smooth.network import Block, Network
from ngmm.terms.smooth.product import Margin, Product
from ngmm.terms.smooth.radial import Radial

Span = tuple[int, ...]  # the inputs that a block reads

_FEW = 3  # inputs that one radial block can span
# These bound the weights, since a step's work goes with their square.
_FIRST_LAYER = 320  # weights, beyond which the hidden layer is made narrower
_SURFACE_SIZE = 80  # features of the surfaces together
_LARGEST_PRODUCT = 50  # features
_ALL_PRODUCTS = 220  # their features in one network
_LEAST_SURFACE = 35  # features; fewer cannot draw a bump
_FEW_PAIRS = 6  # those of four inputs. With more, each pair's product is coarser
_BENDS = {"screen": (3, 1), "focused": (5, 2)}  # of a product's margins, for few pairs and for more
_WIDTHS = (4, 12, 16)  # of a hidden layer: the least, the usual, and that for many rows
_MANY_ROWS = 5000
_CURVE_SIZES = ((4, 20), (12, 14), (math.inf, 8))  # up to so many numbers, so many features each


@dataclass(frozen=True)
class NetworkForm:
    """What a candidate has besides its linear skip and a curve for each input.

    A focused one keeps to the inputs that earlier candidates found to curve or to interact.
    """

    kind: Literal["linear", "products", "surface", "layers"]
    activation: str = "silu"
    focused: bool = False
    rank: int = 2  # of the random networks whose rank is free


class NetworkBuilder:
    """Holds what one term's candidates share. Inputs are numbered as in `Columns.sources`."""

    def __init__(self, source: Source, spec: NetworkSpec, place: int, bias: bool, plain: bool):
        """`place` is in `Model.terms`. A `plain` network has hidden layers and a skip alone."""
        self.options, self.bias, self.rank, self.scale = spec.options, bias, 1, False
        self.reach, self.is_rank_free = 0.0, False
        self.plain = plain or "hidden" in spec.options or "activation" in spec.options
        if (name := spec.options.get("activation", "silu")) not in ACTIVATIONS:
            raise FormulaError(
                f"{spec.label} asks for the activation '{name}'. "
                f"Use one of {', '.join(sorted(ACTIVATIONS))}."
            )
        inputs = (None, *source.sample.networks, *source.sample.random)[place]
        assert isinstance(inputs, NetworkInputs)
        self.columns = Columns.learn(inputs, spec.levels)
        self.trend = None
        times = {x.axes[0] for x in source.layout.processes.values() if len(x.axes) == 1}
        if place <= len(source.layout.networks) and (own := times.intersection(spec.numeric)):
            k = spec.numeric.index(min(own))
            ends = np.array(source.map(partial(_ends, place - 1, k)))
            self.trend = k, float(np.nanmin(ends)), float(np.nanmax(ends))
        self.x, self.numeric = self.columns(inputs), len(spec.numeric)
        self.sources = self.columns.sources
        self.inputs = self.sources.unique().tolist()
        widest = _WIDTHS[1] if source.nobs < _MANY_ROWS else _WIDTHS[2]
        self.width = max(_WIDTHS[0], min(widest, _FIRST_LAYER // len(self.sources)))
        size = next(size for most, size in _CURVE_SIZES if self.numeric <= most)
        if (k := place - 1 - len(source.layout.networks)) >= 0:
            group = source.layout.random[k].group
            constant = all(source.map(lambda rows: rows.constant_within(rows.random[k], group)))
            constant = constant or group in source.layout.processes  # its output is then a scale
            self.rank = spec.options.get("rank", 1 if constant else 2)
            self.is_rank_free = not (constant or "rank" in spec.options)
            self.scale, self.bias = constant and self.rank == 1, True
            # Groups say less than rows do, so these are the smallest.
            self.width, size = max(_WIDTHS[0], self.rank), _CURVE_SIZES[-1][1]
        found = (Radial.learn(self.x, torch.tensor([j]), size) for j in range(self.numeric))
        self.curves = {j: curve for j, curve in enumerate(found) if curve}
        self.margins = [
            Margin.learn(self.x, self._columns_of([j]), self.curves.get(j)) for j in self.inputs
        ]

    def network(self, form: NetworkForm, found: list[Network], slopes: Tensor) -> Network:
        """`found` are the networks that a focused form follows; `slopes`, the linear fit's."""
        # Where not all pairs can be tried, those of the inputs that matter most come first.
        effects = self.x.var(dim=0, correction=0) * slopes**2
        order = effects.new_zeros(len(self.inputs)).index_add_(0, self.sources, -effects)
        if self.is_rank_free:
            self.rank = form.rank
        blocks, wired = self._plan(form, found, order.argsort(stable=True).tolist())
        layers = None
        if wired:
            hidden = self.options.get("hidden", (self.width,))
            activation = self.options.get("activation", "silu" if self.plain else form.activation)
            layers = Layers(self._columns_of(wired), hidden, self.rank, activation)
        straight = form.kind == "linear" and not self.scale
        shape = self.rank, self.bias, self.scale
        return Network(
            self.columns, blocks, layers, *shape, straight, self.reach * straight, self.trend
        )

    def probe(self, pairs: list[Span] | None = None) -> Network:
        """Every curve, with these products or as many as fit, whatever options the term has."""
        if pairs is None:
            blocks = self._screen(self.inputs)
        else:
            blocks = (*self.curves.values(), *self._products(pairs, _BENDS["focused"][1]))
        return Network(self.columns, blocks, None, 1, False, False, False)

    def _screen(self, order: list[int]) -> tuple[Block, ...]:
        pairs = [(a, b) for k, b in enumerate(order) for a in order[:k]]
        bends = _BENDS["screen"][len(pairs) > _FEW_PAIRS]
        return (*self.curves.values(), *self._products(pairs, bends))

    def _plan(
        self, form: NetworkForm, found: list[Network], order: list[int]
    ) -> tuple[tuple[Block, ...], list[int]]:
        """The blocks, and the inputs that feed the layers."""
        if form.kind == "linear":
            return (), []
        if self.plain:
            return (), self.inputs
        if not form.focused and form.kind == "layers":
            return tuple(self.curves.values()), self.inputs
        if not form.focused:
            return self._screen(order), []
        spans = {self._span(block.columns) for network in found for block in network.blocks}
        pairs: list[Span] = sorted(span for span in spans if len(span) == 2)
        wired = {j for n in found if n.layers for j in self._span(n.layers.columns)}
        joint = sorted(wired.union(*pairs))
        curved = [j for j in self.curves if (j,) in spans or j in joint]
        if not joint and len(curved) <= _FEW:
            joint = curved
        if len(self.inputs) <= _FEW and (form.kind == "layers" or len(joint) < 2):
            joint = self.inputs
        if form.kind == "layers":
            return tuple(self.curves[j] for j in curved if j not in joint), joint
        if form.kind == "products":
            if wired or len(joint) <= _FEW:
                pairs = list(dict.fromkeys([*pairs, *combinations(joint, 2)]))
            # A sharp peak looks like two curves until finer products are tried.
            if len(alone := [j for j in curved if j not in joint]) <= _FEW:
                pairs += combinations(alone, 2)
            products = self._products(pairs, _BENDS["focused"][len(pairs) > _FEW_PAIRS])
            if len(wired) == _FEW:
                a, b, c = (self.margins[j] for j in sorted(wired))
                if (triple := Product(Product(a, b, 2), c, 2)).size <= _LARGEST_PRODUCT:
                    products.append(triple)
            return (*(self.curves[j] for j in curved), *products), []
        return self._surfaces(joint, pairs, curved), []

    def _surfaces(
        self, joint: list[int], pairs: list[Span], curved: list[int]
    ) -> tuple[Block, ...]:
        """One surface over the interacting numbers if they are few, or else one for each pair."""
        numbers = tuple(j for j in joint if j < self.numeric)
        spans = [pair for pair in pairs if pair[1] < self.numeric][:_FEW_PAIRS]
        spans = [numbers] if 2 <= len(numbers) <= _FEW else spans
        size = max(_SURFACE_SIZE // max(len(spans), 1), _LEAST_SURFACE)
        surfaces = [s for span in spans if (s := Radial.learn(self.x, torch.tensor(span), size))]
        covered = {j for surface in surfaces for j in self._span(surface.columns)}
        curves = [self.curves[j] for j in curved if j not in covered]
        others = [pair for pair in pairs if pair[1] >= self.numeric] if surfaces else []
        return (*curves, *surfaces, *self._products(others, _BENDS["screen"][0]))

    def _products(self, pairs: Iterable[Span], bends: int) -> list[Product]:
        products = [Product(self.margins[a], self.margins[b], bends) for a, b in pairs]
        products = [product for product in products if product.size <= _LARGEST_PRODUCT]
        totals = accumulate(product.size * self.rank for product in products)
        return [p for p, total in zip(products, totals, strict=True) if total <= _ALL_PRODUCTS]

    def _span(self, columns: Tensor) -> Span:
        return tuple(self.sources[columns].unique().tolist())

    def _columns_of(self, inputs: list[int]) -> Tensor:
        return torch.isin(self.sources, torch.tensor(inputs)).nonzero()[:, 0]


def _ends(network: int, place: int, design: Design) -> tuple[float, float]:
    """The least and the greatest value of one input of a fixed network."""
    values = design.networks[network].numbers[:, place]
    return np.nanmin(values), np.nanmax(values)
