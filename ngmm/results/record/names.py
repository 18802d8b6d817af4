"""How the terms of a model's several formulas are named in results."""

from ngmm.families.arguments import MAIN
from ngmm.formula import Layout, NetworkSpec
from ngmm.formula.design import RandomSpec


def network_specs(layout: Layout) -> list[tuple[str, NetworkSpec]]:
    """Return each network's name and inputs, in the order of `Solution.network_edf`."""
    random = [(random_label(layout, s), s.network) for s in layout.random if s.network]
    found = [(spec.label, spec) for spec in layout.networks] + random
    return [(in_part(label, spec.part), spec) for label, spec in found]


def random_label(layout: Layout, spec: RandomSpec) -> str:
    """Return the name of a random network's term, which may be a process that it scales."""
    process = layout.processes.get(spec.group)
    return process.label if process else f"({spec.names[0]} | {spec.group})"


def in_part(label: str, part: str) -> str:
    """Return a label with its formula's name before it, unless that is the main formula."""
    return label if part == MAIN else f"{part}: {label}"
