"""Pictures of the random effects: each group's posterior, and the spread that a network learnt."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from ngmm.priors.learned import Learned
from ngmm.priors.standard import log_normal
from ngmm.results.plots.canvas import (
    COLOUR,
    caterpillar,
    caterpillar_height,
    level_ticks,
    name_axis,
    panels,
    plain,
    positions,
    scatter,
)
from ngmm.results.record import columns as known
from ngmm.results.record.coefficients import check_share
from ngmm.results.record.fit import Fit
from ngmm.results.record.names import in_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_INPUTS, _MOST_ROWS = 6, 5000
_REACH = 4.0  # standard deviations over which a density is drawn


def plot_random_effects(fit: Fit, group: str | None, level: float) -> "Figure":
    check_share("level", level, 0.95)
    factors = fit.factors(group, "plot_random_effects()")
    layout = fit.model.layout
    pairs = [
        (part, x) for part in fit.model.part_slices for x in factors if x in layout.groups_of(part)
    ]
    if not pairs:
        raise ValueError(
            f"plot_random_effects() needs a term such as (1 | {factors[0]}). "
            "For a process, use plot_processes()."
        )
    posteriors = {(part, factor): fit.forecaster.posterior(factor, part) for part, factor in pairs}
    effects = [
        (factor, in_part(name, part), posterior.mean(name), posterior.interval(level, name))
        for (part, factor), posterior in posteriors.items()
        for name in posterior.effects
    ]
    inputs = [(part, x, name) for part, x in pairs for name in _network_inputs(fit.view(part), x)]
    height = max(caterpillar_height(fit.n_groups[factor]) for _, factor in pairs)
    learned = [x for x in layout.learned if x in fit.model.priors]
    figure, axes = panels(len(effects) + len(inputs) + len(learned), height)
    for factor in learned:
        _density(axes[-1], fit, factor, next(x[1] for x in effects))
    for panel, (factor, name, mean, interval) in zip(axes, effects, strict=False):
        caterpillar(panel, mean.rename_axis(factor), interval["lower"], interval["upper"])
        panel.set_xlabel(plain(name))
    for panel, (part, factor, name) in zip(axes[len(effects) :], inputs, strict=False):
        _spread(panel, fit.view(part), factor, name)
    rough = any(posterior.approximate for posterior in posteriors.values())
    figure.suptitle(
        f"Posterior means and {100 * level:g}% intervals{' (Gaussian approximation)' * rough}",
        fontsize="medium",
    )
    return figure


def _density(panel: "Axes", fit: Fit, factor: str, effect: str) -> None:
    """The learnt density of the first effect around its mean, and the normal of the same spread."""
    prior, params = fit.model.priors[factor], fit.solution.params[fit.model.prior_span]
    assert isinstance(prior, Learned)
    sd = float(fit.forecaster.posteriors.directions[0][:, 0, 0].mean()) or 1.0
    x = torch.linspace(-_REACH, _REACH, 401, dtype=torch.float64)
    learnt = prior.components(params).log_density(x)
    panel.plot(sd * x, learnt.exp() / abs(sd), color=COLOUR, label="Learnt")
    panel.plot(sd * x, log_normal(x).exp() / abs(sd), color="0.45", linestyle="--", label="Normal")
    panel.set_xlabel(plain(effect + ", less its learnt mean" * bool(prior.centre)))
    panel.set_ylabel(plain(f"Density among groups of {factor}"))
    panel.set_ylim(bottom=0)
    panel.legend(frameon=False)


def _network_inputs(fit: Fit, factor: str) -> list[str]:
    own = (s for s in fit.model.layout.random if (s.group, s.part) == (factor, fit.part))
    specs = [s.network for s in own if s.network]
    names = dict.fromkeys(name for spec in specs for name in spec.columns)
    drawable = [name for name in names if fit.encoder.predictors[name] != "image"]
    return drawable[:_MOST_INPUTS] if fit.table is not None else []


def _spread(panel: "Axes", fit: Fit, factor: str, name: str) -> None:
    """The rows' standard deviations: a curve where this input alone decides them, else a cloud."""
    table = fit.require_table("plot_random_effects()")
    rows = np.random.default_rng(0).permutation(known.observed(table, name).index)[:_MOST_ROWS]
    table = table.take(rows)
    values, sd = (
        known.observed(table, name),
        fit.forecaster.random_sd(table, factor, fit.part).to_numpy(),
    )
    if known.is_categorical(fit, name):
        levels = known.distinct(table, name)
        scatter(panel, levels.get_indexer(pd.Index(values.tolist())), sd)
        level_ticks(panel, levels.tolist())
    elif known.random_columns(fit, factor) == [name]:
        order = np.argsort(values.to_numpy())
        panel.plot(positions(values).iloc[order], sd[order], color=COLOUR)
    else:
        scatter(panel, positions(values), sd)
    name_axis(panel.xaxis, name, values)
    panel.set_ylabel(plain(in_part(f"Std. dev. between groups of {factor}", fit.part)))
    panel.set_ylim(0, 1.08 * sd.max() or 1)
