"""Tables and figures from records: frames with a row for each measured `value`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import show, summarise


def against(records: pd.DataFrame, reference: str, relative: bool = False) -> pd.DataFrame:
    """Each other method's value less the reference's on the same split, or that in per cent."""
    keys = [name for name in records if name not in ("method", "value")]
    chosen = records["method"] == reference
    base = records[chosen].drop(columns="method").rename(columns={"value": "base"})
    pairs = records[~chosen].merge(base, on=keys)
    change = pairs["value"] - pairs["base"]
    change = 100 * change / pairs["base"] if relative else change
    return pairs.drop(columns="base").assign(value=change)


def show_methods(title: str, records: pd.DataFrame, references: list[str]) -> None:
    """The scores, then paired differences, whose errors are free of the luck of the split."""
    columns = ["metric", "groups"]
    show(title, summarise(records, ["method"], columns))
    for reference in references:
        differences = against(records, reference)
        if len(differences):
            table = summarise(differences, ["method"], columns)
            show(f"Each method less '{reference}', paired by repetition", table)


def draw_dots(records: pd.DataFrame, down: str, across: str, along: str, colour: str) -> Figure:
    """Means with one standard error, in a grid of panels with a line for each value of `along`."""
    rows, columns, lines, shades = (
        list(records[n].unique()) for n in (down, across, along, colour)
    )
    size = (1.6 + 2.6 * len(columns), 0.4 + len(rows) * (0.7 + 0.22 * len(lines)))
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(len(rows), len(columns), sharex="row", sharey=True, squeeze=False)
    handles = {}
    for (row, column, shade), part in records.groupby([down, across, colour], sort=False):
        panel, number = panels[rows.index(row), columns.index(column)], shades.index(shade)
        cells = part.groupby(along)["value"]
        mean, error = cells.mean(skipna=False).reindex(lines), cells.sem().reindex(lines)
        places = np.arange(len(lines)) + 0.22 * (number - (len(shades) - 1) / 2)
        handles[shade] = panel.errorbar(
            mean, places, xerr=error, fmt="osD^v"[number], color=f"C{number}", markersize=4
        )
        panel.set_title(f"{row}, {column}", fontsize=10)
        panel.locator_params(axis="x", nbins=4)
        panel.grid(alpha=0.3)
    panels[0, 0].set_yticks(range(len(lines)), lines)
    panels[0, 0].set_ylim(len(lines) - 0.5, -0.5)
    if len(shades) > 1:
        legend = {"loc": "outside upper center", "ncols": len(shades), "frameon": False}
        figure.legend(handles.values(), handles, **legend)
    return figure


def keep(name: str, records: pd.DataFrame, figure: Figure, output: Path) -> None:
    output.mkdir(parents=True, exist_ok=True)
    records.to_csv(output / f"{name}.csv", index=False)
    figure.savefig(output / f"{name}.png", dpi=80)
    print(f"Wrote {output / name}.png, and every measurement to {output / name}.csv.")
