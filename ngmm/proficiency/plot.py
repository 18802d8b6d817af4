"""Proficiencies and difficulties on their one scale: the item map of Rasch analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ngmm.proficiency.calibration import Calibration
from ngmm.results.plots.canvas import COLOUR, CONTRAST, GUIDE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BIN = 0.25  # logits
_ITEMS_WIDTH = 0.9  # of the longest row of steps, where the longest bar of students is 1


def item_map(calibration: Calibration, mean: pd.DataFrame, sd: pd.DataFrame) -> "Figure":
    """Students to the left of each axis, and a mark for each step to the right."""
    items = calibration.items
    item, step = items.exists.nonzero()
    heights, estimated = items.difficulties[item, step], calibration.estimated[item, step]
    ends = [heights, np.quantile(mean - 2 * sd, 0.002), np.quantile(mean + 2 * sd, 0.998)]
    low, high = np.hstack(ends).min() - _BIN, np.hstack(ends).max() + _BIN
    edges = _BIN * np.arange(np.floor(low / _BIN), np.ceil(high / _BIN) + 1)
    # Each step takes the next free place in its domain's bin.
    place = pd.Series(heights).groupby([items.domain[item], heights // _BIN]).cumcount().to_numpy()
    across = _ITEMS_WIDTH * (place + 1) / max(place.max() + 1, 8)
    figure, axes = panels(len(items.domains), height=4.8)
    handles: dict[str, Any] = {}
    for d, (panel, domain) in enumerate(zip(axes, items.domains, strict=True)):
        # Posterior means alone would be narrower than the population.
        centre, width = mean.to_numpy()[:, d], sd.to_numpy()[:, d].clip(min=1e-6)
        histogram = np.diff([ndtr((edge - centre) / width).mean() for edge in edges])
        handles["Students"] = panel.barh(
            edges[:-1],
            -histogram / histogram.max(),
            0.9 * _BIN,
            align="edge",
            color=COLOUR,
            alpha=0.75,
        )
        for label, chosen, face in (("given", ~estimated, CONTRAST), ("estimated", estimated, "w")):
            if (own := chosen & (items.domain[item] == d)).any():
                marks = panel.scatter(across[own], heights[own], 22, face, edgecolors=CONTRAST)
                handles[f"Step difficulty, {label}"] = marks
        panel.axvline(0, color=GUIDE, linewidth=0.8)
        panel.set(title=plain(domain), xlim=(-1.05, 1.05), ylim=(edges[0], edges[-1]))
        panel.set_ylabel("Logits")
        panel.set_xticks([-0.5, 0.5], ["Proficiency", "Difficulty"])
        panel.tick_params(axis="x", length=0)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
