"""From an `nn(...)` term to the recipe for its modules."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor, nn

from ngmm.errors import FormulaError
from ngmm.formula.design import Design, NetworkInputs, NetworkSpec
from ngmm.terms.deep.builtin import BUILT_IN, Architecture
from ngmm.terms.deep.custom import Custom
from ngmm.terms.deep.encoding import Encoding, Feed
from ngmm.terms.deep.periodic import Periodic
from ngmm.terms.deep.tasks import Tasks
from ngmm.terms.smooth.layers import ACTIVATIONS

CPU = torch.device("cpu")
_MOST_WEIGHTS = 200_000_000
_MOST_LAYERS = 100
_CHUNK_CELLS = 2**20  # input values in one pass through a network

_DEFAULTS: dict[str, dict] = {
    "mlp": {"hidden": (128, 64), "activation": "silu"},
    "cnn": {"hidden": (64,), "activation": "relu", "channels": (16, 32, 32)},
    "transformer": {"hidden": (32, 32), "activation": "silu", "heads": 4},
}
_RANDOM_HIDDEN = (32,)  # A spread is learnt from groups, which are fewer than rows.


@dataclass(frozen=True)
class Blueprint:
    architecture: Architecture
    encoding: Encoding
    # A private copy of the user's module; None for a built-in network.
    template: nn.Module | None = field(default=None)

    def build(self, generator: Generator) -> nn.Module:
        """A new module, from `Encoded` inputs to (rows, outputs)."""
        shape = self.architecture
        if shape.tasks:
            wide = replace(shape, outputs=shape.tasks * shape.outputs, tasks=0)
            return Tasks(replace(self, architecture=wide).build(generator), shape.tasks)
        if self.template is not None:
            return Custom(shape.net, self.template, self.encoding, generator)
        if shape.net == "periodic":
            return Periodic(shape.hidden, self.encoding, generator)
        return BUILT_IN[shape.net](shape, self.encoding, generator)

    @property
    def is_custom(self) -> bool:
        return not self.architecture.hidden

    @property
    def dtype(self) -> torch.dtype:
        """That of the weights in training."""
        own = () if self.template is None else self.template.parameters()
        return next((x.dtype for x in own if x.is_floating_point()), torch.float32)

    @property
    def chunk(self) -> int:
        """How many rows go through a module at once."""
        shape, encoding = self.architecture, self.encoding
        cells = 8 * (len(encoding.knots) + len(encoding.shares))
        if shape.net == "periodic":
            cells *= 12  # its waves
        if shape.heads:
            cells *= sum(shape.hidden) // 16 + 1
        if encoding.image_shape:
            cells += torch.Size(encoding.image_shape).numel()
        return min(max(_CHUNK_CELLS // cells, 32), 4096)

    def run(self, module: nn.Module, feed: Feed, rows: Tensor) -> Tensor:
        """(rows, outputs) in float64 on the CPU, without a graph."""
        if not len(rows):
            return torch.zeros(0, self.architecture.outputs, dtype=torch.float64)
        with torch.no_grad():
            parts = [module(feed[part]) for part in self.chunks(rows)]
        return torch.cat(parts).to(CPU, torch.float64)

    def chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        # Even sizes, as batch normalisation cannot take a last chunk of one row.
        return rows.tensor_split(-(-len(rows) // self.chunk))


def draw_up(
    spec: NetworkSpec,
    inputs: NetworkInputs,
    rank: int | None,
    design: Design,
    networks: Mapping[str, nn.Module],
) -> Blueprint:
    """`rank` is a random network's default number of outputs, and None for a fixed one."""
    options = dict(spec.options)
    net = options.pop("net", "cnn" if spec.image else "mlp")
    outputs = options.pop("rank", rank or 1)
    tasks = options.pop("tasks", 0)
    if tasks:
        spec = replace(spec, levels=spec.levels[:-1])
        inputs = replace(inputs, codes=inputs.codes[:, :-1])
    encoding = Encoding.learn(spec, inputs, design)
    if net in networks:
        _refuse_unused(spec, options, "a network of your own")
        blueprint = Blueprint(Architecture(net, outputs, tasks=tasks), encoding, networks[net])
        return _try_out(blueprint, spec, inputs, rank is not None and "rank" not in spec.options)
    if net not in BUILT_IN:
        raise FormulaError(
            f"{spec.label} asks for the network '{net}', but the known ones are "
            f"{', '.join([*BUILT_IN, *networks])}. Pass yours as networks={{'{net}': module}}."
        )
    defaults = _DEFAULTS[net]
    _refuse_unused(spec, {k: v for k, v in options.items() if k not in defaults}, f"net='{net}'")
    if net == "mlp" and rank is not None:
        defaults = defaults | {"hidden": _RANDOM_HIDDEN}
    architecture = Architecture(net, outputs, tasks=tasks, **defaults | options)
    _check(architecture, spec)
    return Blueprint(architecture, encoding)


def _refuse_unused(spec: NetworkSpec, options: dict, network: str) -> None:
    if options:
        raise FormulaError(
            f"In {spec.label}, {min(options)}= has no meaning for {network}. Remove it."
        )


def _check(shape: Architecture, spec: NetworkSpec) -> None:
    width, sizes = shape.hidden[0], (*shape.channels, *shape.hidden, shape.outputs)
    if shape.activation not in ACTIVATIONS:
        problem = f"the activation '{shape.activation}' is unknown. Use {', '.join(ACTIVATIONS)}"
    elif shape.net == "cnn" and not spec.image:
        problem = "net='cnn' has no image. Give it a column of (height, width, channels) arrays"
    elif shape.heads and spec.image:
        problem = f"a transformer reads tables, but '{spec.image}' holds images. Use net='cnn'"
    elif shape.heads and set(shape.hidden) != {width}:
        problem = (
            f"a transformer's layers need one width. Write hidden={(width,) * len(shape.hidden)}"
        )
    elif shape.heads and width % shape.heads:
        problem = f"the width {width} is not a multiple of heads={shape.heads}. Change one of them"
    elif len(sizes) > _MOST_LAYERS or sum(size**2 for size in sizes) > _MOST_WEIGHTS:
        problem = "the network is too large to build. Use fewer or smaller layers"
    else:
        return
    raise FormulaError(f"In {spec.label}, {problem}.")


def _try_out(
    blueprint: Blueprint, spec: NetworkSpec, inputs: NetworkInputs, any_outputs: bool
) -> Blueprint:
    """Call a user's module once, to explain a misfit and to count its outputs."""
    shape = blueprint.architecture
    assert blueprint.template is not None
    module = Custom(shape.net, blueprint.template, blueprint.encoding, Generator()).to(CPU).eval()
    feed = Feed(blueprint.encoding, inputs.take(slice(3)), blueprint.dtype, CPU)
    try:
        found = blueprint.run(module, feed, torch.arange(len(feed)))
    except (RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"The network '{shape.net}' failed on the inputs of {spec.label}: {error}. "
            f"Make it accept {module.expected()}."
        ) from error
    sets = shape.tasks or 1
    outputs = max(found.shape[1] // sets, 1) if any_outputs else shape.outputs
    if found.shape[1] != sets * outputs:
        raise ValueError(
            f"The network '{shape.net}' returns {found.shape[1]} values a row, but {spec.label} "
            f"needs {sets * outputs}. Change its last layer."
        )
    return Blueprint(replace(shape, outputs=outputs), blueprint.encoding, module.module)
