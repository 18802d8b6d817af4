"""The networks that are tried for one `nn` term."""

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import torch

from ngmm.errors import FormulaError
from ngmm.fitting.source import Source
from ngmm.formula.design import NetworkInputs, NetworkSpec
from ngmm.terms.smooth.inputs import Columns
from ngmm.terms.smooth.layers import ACTIVATIONS, Layers
from ngmm.terms.smooth.network import Network
from ngmm.terms.smooth.product import Product
from ngmm.terms.smooth.radial import Radial

_FEW = 3  # inputs that one radial block can span
_MOST_PAIRED = 10  # inputs whose pairs are all tried


@dataclass(frozen=True)
class Recipe:
    """What a candidate has besides its linear skip and a curve for each input.

    A focused one keeps to the inputs that earlier candidates found to curve or to interact.
    """

    kind: Literal["linear", "products", "surface", "layers"]
    activation: str = "silu"
    focused: bool = False


class Architect:
    """Holds what one term's candidates share."""

    def __init__(self, source: Source, spec: NetworkSpec, place: int, bias: bool, plain: bool):
        """`place` is in `Model.terms`. A `plain` network has hidden layers and a skip alone."""
        self.options, self.bias, self.rank, self.scale = spec.options, bias, 1, False
        self.plain = plain or "hidden" in spec.options or "activation" in spec.options
        if (name := spec.options.get("activation", "silu")) not in ACTIVATIONS:
            raise FormulaError(
                f"{spec.label} asks for the activation '{name}'. "
                f"Use one of {', '.join(sorted(ACTIVATIONS))}."
            )
        inputs = (None, *source.sample.networks, *source.sample.random)[place]
        assert isinstance(inputs, NetworkInputs)
        self.columns = Columns.learn(inputs, spec.levels)
        self.x, self.numeric = self.columns(inputs), len(spec.numeric)
        self.width = 12 if source.nobs < 5000 else 16
        size = 20 if self.numeric <= 4 else 14
        if (k := place - 1 - len(source.layout.networks)) >= 0:
            group = source.layout.random[k].group
            constant = all(source.map(lambda rows: rows.constant_within(rows.random[k], group)))
            self.rank = spec.options.get("rank", 1 if constant else 2)
            self.scale, self.bias = constant and self.rank == 1, True
            self.width, size = max(4, self.rank), 8  # groups say less than rows do
        found = (Radial.learn(self.x, torch.tensor([j]), size) for j in range(self.numeric))
        self.curves = {j: curve for j, curve in enumerate(found) if curve}

    def network(self, recipe: Recipe, found: list[Network]) -> Network:
        """`found` are the trained networks that a focused recipe follows."""
        blocks: list[Radial | Product] = []
        wired: list[int] = []
        if recipe.kind != "linear":
            every = list(range(self.x.shape[1]))
            if self.plain:
                wired = every
            elif recipe.focused:
                blocks, wired = self._focus(recipe, found)
            elif recipe.kind == "layers":
                blocks, wired = list(self.curves.values()), every
            else:
                pairs = list(combinations(self._to_pair(found), 2))
                products = [self._product(pair, 2 if len(pairs) > 6 else 4) for pair in pairs]
                blocks = [*self.curves.values(), *products]
        layers = None
        if wired:
            hidden = self.options.get("hidden", (self.width,))
            activation = self.options.get("activation", "silu" if self.plain else recipe.activation)
            layers = Layers(torch.tensor(wired), hidden, self.rank, activation)
        straight = recipe.kind == "linear" and not self.scale
        shape = self.rank, self.bias, self.scale, straight
        return Network(self.columns, tuple(blocks), layers, *shape)

    def _focus(
        self, recipe: Recipe, found: list[Network]
    ) -> tuple[list[Radial | Product], list[int]]:
        """The blocks, and the columns that feed the layers."""
        spans = {tuple(block.columns.tolist()) for network in found for block in network.blocks}
        pairs = sorted(span for span in spans if len(span) == 2)
        wired = {j for network in found if network.layers for j in network.layers.columns.tolist()}
        joint = sorted(wired.union(*pairs))
        curved = [j for j in self.curves if (j,) in spans or j in joint]
        if not joint and len(curved) <= _FEW:
            joint = curved
        if recipe.kind == "layers":
            if self.x.shape[1] <= _FEW:
                joint = list(range(self.x.shape[1]))
            return [self.curves[j] for j in curved if j not in joint], joint
        blocks: list[Radial | Product] = [self.curves[j] for j in curved]
        few = tuple(j for j in joint if j < self.numeric)
        if not 2 <= len(few) <= _FEW:
            few = ()
        if recipe.kind == "products":
            pairs = list(combinations(few, 2)) or pairs
            return blocks + [self._product(pair, 6 if len(pairs) <= 6 else 4) for pair in pairs], []
        sets = [few] if few else pairs[:6]
        surfaces = (Radial.learn(self.x, torch.tensor(s), max(80 // len(sets), 30)) for s in sets)
        return blocks + [surface for surface in surfaces if surface], []

    def _to_pair(self, found: list[Network]) -> list[int]:
        """The numeric inputs; where there are many, first those that `found` had a use for."""
        spans = [part.columns for n in found for part in (n.layers, *n.blocks) if part]
        used = [j for span in spans for j in span.tolist() if j < self.numeric]
        return sorted(list(dict.fromkeys([*used, *range(self.numeric)]))[:_MOST_PAIRED])

    def _product(self, pair: tuple[int, ...], side: int) -> Product:
        return Product.learn(self.x, torch.tensor(pair), tuple(map(self.curves.get, pair)), side)
