"""How the terms of a model's several formulas are named in results."""

from ngmm.families.arguments import MAIN
from ngmm.formula import Layout, NetworkSpec


def network_specs(layout: Layout) -> list[tuple[str, NetworkSpec]]:
    """Return each network's name and inputs, in the order of `Solution.network_edf`."""
    random = [(f"({s.network.label} | {s.group})", s.network) for s in layout.random if s.network]
    found = [(spec.label, spec) for spec in layout.networks] + random
    return [(in_part(label, spec.part), spec) for label, spec in found]


def in_part(label: str, part: str) -> str:
    """Return a label with its formula's name before it, unless that is the main formula."""
    return label if part == MAIN else f"{part}: {label}"
