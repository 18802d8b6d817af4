"""Which models can learn what their effects are drawn from."""

from ngmm.families.arguments import MAIN
from ngmm.fitting.estimate import Settings
from ngmm.formula.design import Layout


def refuse(layout: Layout, settings: Settings) -> None:
    """Raise an error, before any time is spent, unless the likelihood would be exact."""
    for name in layout.learned:
        asked, remedy = f"random={{{name!r}: 'learned'}}", f"mean(x | {name})"
        others = [x for x in layout.factors if x != name and x not in layout.processes]
        if others := [*map(repr, others), *(x.label for x in layout.processes.values())]:
            raise ValueError(
                f"{asked} is exact only where '{name}' is the one source of dependence, and this "
                f"model also has {others[0]}. Remove that, or leave the effects normal and add "
                f"{remedy}, which works beside anything."
            )
        first = layout.random[0]
        if first.part != MAIN or not (first.network or first.names[0] == "Intercept"):
            raise ValueError(
                f"{asked} learns the distribution of a random intercept in the main formula. Put "
                f"one first among the random terms, as in (1 | {name}) or (x | {name})."
            )
        if settings.reml or settings.cov_type != "model":
            what = "reml=True" if settings.reml else f"cov_type={settings.cov_type!r}"
            raise ValueError(
                f"{asked} has no {what}. Leave that out; or, for inference on the coefficients, "
                f"leave the effects normal and add {remedy}."
            )
