"""Which models the Gauss-Newton trainer can fit, and which it should."""

from itertools import pairwise

from ngmm.fitting.estimate import Settings
from ngmm.fitting.source import Source
from ngmm.formula.design import Layout, NetworkSpec

_MOST_WEIGHTS = 3000  # each step factorises a square matrix of this side
_SUITABLE_WEIGHTS = 800  # with more, the search's work allows too few steps
_SUITABLE_INPUTS = 15  # of one term. On real tables with more, Adam's ensemble predicted better
_USUAL_WIDTH = 12  # of the hidden layer, for counting weights before there is one
_ADAM_SETTINGS = ("learning_rate", "batch_size", "rows_per_group")


def refusal(source: Source, settings: Settings) -> str | None:
    """Why this trainer cannot serve, or None if it can."""
    for spec in network_specs(source.layout):
        net = spec.options.get("net", "mlp")
        if spec.image is not None:
            return f"{spec.label} takes images."
        if net != "mlp" or net in settings.networks:
            return f"{spec.label} is not the built-in multilayer perceptron."
        for name in ("channels", "heads"):
            if name in spec.options:
                return f"{spec.label} sets {name}=, which is for other networks."
    for name in _ADAM_SETTINGS:
        if getattr(settings.training, name) is not None:
            return f"{name}= is a setting of Adam."
    if (device := settings.training.device) is not None and str(device).split(":")[0] != "cpu":
        return f"It runs on the CPU alone, not on '{device}'."
    if (weights := _weights(source)) > _MOST_WEIGHTS:
        return f"The networks have about {weights:,} weights, and it takes {_MOST_WEIGHTS:,}."
    return None


def suits(source: Source, settings: Settings) -> bool:
    """Whether trainer="auto" should choose it."""
    inputs = max(len(s.numeric) + len(s.categorical) for s in network_specs(source.layout))
    is_small = inputs <= _SUITABLE_INPUTS and _weights(source) <= _SUITABLE_WEIGHTS
    is_varying = any(spec.by for spec in source.layout.networks)  # which Adam does not fit
    return (is_small or is_varying) and refusal(source, settings) is None


def network_specs(layout: Layout) -> list[NetworkSpec]:
    """The fixed networks, then the random ones."""
    return [*layout.networks, *(spec.network for spec in layout.random if spec.network)]


def _weights(source: Source) -> int:
    """Those of the skips and the hidden layers."""
    total = 0
    for spec in network_specs(source.layout):
        columns = len(spec.numeric) + sum(spec.levels)
        hidden = spec.options.get("hidden", (_USUAL_WIDTH,))
        widths = (columns, *hidden, spec.options.get("rank", 1))
        total += columns * widths[-1] + sum((a + 1) * b for a, b in pairwise(widths))
    return total
