"""The probabilities of an ordinal response's categories, as a column moves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ngmm.results.plots.canvas import plain

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes

_MOST_NAMED = 12


def draw_categories(
    panel: "Axes", frame: pd.DataFrame, draw: "Callable[..., None]", legend: str | None
) -> None:
    """`draw(frame, colour, shift=)` draws one category. Colours run in the categories' order."""
    from matplotlib import colormaps, colors

    parts = list(frame.groupby("category", sort=False))
    shades = colormaps["viridis"](np.linspace(0, 0.88, len(parts)))
    for place, ((_, part), shade) in enumerate(zip(parts, shades, strict=True)):
        bounded = part.assign(lower=part["lower"].clip(lower=0), upper=part["upper"].clip(upper=1))
        draw(bounded, colors.to_hex(shade), shift=0.5 * ((place + 0.5) / len(parts) - 0.5))
    if legend is not None:
        named = slice(None, None, -(-len(parts) // _MOST_NAMED))
        panel.legend(
            list(panel.lines)[named],
            [plain(label, 18, 1) for label, _ in parts[named]],
            title=plain(legend, 20),
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
        )
