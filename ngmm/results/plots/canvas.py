"""What all the plots share."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngmm.results.display.render import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

COLOUR, CONTRAST, GUIDE = "#1f5f99", "#c4561d", "0.55"
_MOST_LABELS = 70


def panels(count: int, height: float = 3.4) -> "tuple[Figure, list[Axes]]":
    """A figure of so many panels, at most three abreast."""
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows, width = math.ceil(count / columns), 6.0 if count == 1 else 4.4
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(value: Any, width: int = 44, lines: int = 2) -> str:
    """A label that fits, and that matplotlib will not read as mathematics."""
    pieces = textwrap.wrap(printable(str(value)), width)
    if len(pieces) > lines:
        pieces = [*pieces[: lines - 1], pieces[lines - 1][: width - 1] + "…"]
    return "\n".join(pieces).replace("$", r"\$")


def positions(values: pd.Series) -> Any:
    """matplotlib has an axis for dates, but none for durations."""
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def name_axis(axis: "Axis", name: str, values: pd.Series) -> None:
    from matplotlib import dates

    axis.set_label_text(plain(f"{name} (days)" if values.dtype.kind == "m" else name))
    if isinstance(locator := axis.get_major_locator(), dates.AutoDateLocator):
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def level_ticks(panel: "Axes", levels: Sequence[Any]) -> None:
    """Name the positions 0, 1, ... along the bottom; of many, only some."""
    places = np.arange(len(levels))[:: math.ceil(len(levels) / 25)]
    labels = [plain(levels[place], 18, 1) for place in places]
    panel.set_xticks(places, labels)
    if len(labels) * max(map(len, labels)) > 36:
        panel.tick_params(axis="x", labelrotation=90, labelsize="x-small")
    panel.set_xlim(-0.5, len(levels) - 0.5)


def scatter(panel: "Axes", x: Any, y: Any) -> None:
    """Points that grow smaller and fainter as they grow many."""
    size, alpha = np.clip(300 / len(x) ** 0.5, 2, 16), np.clip(15 / len(x) ** 0.5, 0.08, 0.8)
    panel.scatter(x, y, size, COLOUR, alpha=alpha, linewidths=0, rasterized=len(x) > 2000)


def caterpillar_height(groups: int) -> float:
    """Inches that leave room for the groups' names, where they are shown."""
    return max(4.6, 1 + 0.11 * groups) if groups <= _MOST_LABELS else 4.6


def caterpillar(panel: "Axes", mean: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    """Intervals in the order of their means: named where they are few, else by rank."""
    order = np.argsort(mean.to_numpy(), kind="stable")
    middle, low, high = (x.to_numpy()[order] for x in (mean, lower, upper))
    ranks, many = np.arange(1, len(order) + 1), len(order) > 300
    colours = np.where((low > 0) | (high < 0), CONTRAST, COLOUR).tolist()
    # Thousands of lines overlap, so each is faint, and their depth shows how many reach a point.
    width, alpha = np.clip(150 / len(order), 0.4, 1.3), np.clip(500 / len(order), 0.03, 0.75)
    panel.hlines(ranks, low, high, colours, linewidth=width, alpha=alpha, rasterized=many)
    panel.plot(middle, ranks, "-" if many else "o", color="0.1", markersize=2.5, linewidth=1.2)
    panel.axvline(0, color=GUIDE, linewidth=0.8, zorder=0)
    name = str(mean.index.name or "group")
    if len(order) <= _MOST_LABELS:
        panel.set_yticks(ranks, [plain(x, 22, 1) for x in mean.index[order]], fontsize="x-small")
        panel.set(ylabel=plain(name), ylim=(0, len(order) + 1))
        return
    panel.set_ylabel(plain(f"{name}, by rank"))
    for title, ends, x, side, edge in (
        ("Highest", order[:-4:-1], 0.02, "left", "top"),
        ("Lowest", order[:3], 0.98, "right", "bottom"),
    ):
        text = "\n".join([f"{title}:", *(plain(label, 20, 1) for label in mean.index[ends])])
        panel.text(x, 1 - x, text, transform=panel.transAxes, fontsize="small", ha=side, va=edge)


def trace_figure(trace: Mapping[str, Sequence[float]], step: str) -> "Figure":
    """Each curve's loss a row, at each step."""
    figure, (panel,) = panels(1)
    for label, losses in trace.items():
        marker = "." if len(losses) < 30 else ""
        panel.plot(np.arange(1, len(losses) + 1), losses, marker=marker, label=plain(label, 30, 1))
    panel.set(xlabel=step, ylabel="Loss per row", title="Training")
    panel.locator_params(axis="x", integer=True)
    panel.ticklabel_format(axis="y", useOffset=False)
    if trace:
        panel.legend(frameon=False, fontsize="small", ncols=1 + len(trace) // 7)
    return figure
