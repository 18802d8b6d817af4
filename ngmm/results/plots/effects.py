"""Effect curves with their bands, and surfaces for pairs of inputs."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ngmm.families.arguments import DISPERSION, MAIN, ZERO
from ngmm.formula import NetworkSpec
from ngmm.results.effects.curves import PROBABILITIES, effect
from ngmm.results.plots.canvas import (
    COLOUR,
    CONTRAST,
    level_ticks,
    name_axis,
    panels,
    plain,
    positions,
)
from ngmm.results.plots.categories import draw_categories
from ngmm.results.plots.varying import varying_effects
from ngmm.results.record import columns as known
from ngmm.results.record.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL_COLOURS = ("#333333", "#e69f00", "#009e73", "#7b4fb3", "#56b4e9", "#cc79a7")
_MOST_PANELS, _MOST_CURVES, _MOST_LEVELS = 12, len(_LEVEL_COLOURS), 25
_CURVE_ROWS, _SURFACE_ROWS, _SURFACE_POINTS = 1000, 200, 30


def plot_effects(
    fit: Fit, columns: Any, level: float, linear: Callable[[], Fit] | None, which: str | None
) -> "Figure":
    """`linear` fits the linear counterpart, if its lines are wanted."""
    fit.require_table("plot_effects()")
    by_category = which == PROBABILITIES and bool(fit.model.layout.categories)
    parts = list(fit.model.part_slices) if which is None or by_category else [fit.part_named(which)]
    wanted = _panels([fit.view(part) for part in parts], columns, pairs=not by_category)
    shown = wanted[:_MOST_PANELS] if columns is None else wanted
    lined = [
        place for place, (view, names) in enumerate(shown) if len(names) == 1 and _networks(view)
    ]
    other = _counterpart(linear) if linear and lined and not by_category else None
    # Everything is computed first, so that a failure leaves no empty figure open.
    frames = [_effect(view, names, level, by_category) for view, names in shown]
    varying = [] if by_category else varying_effects([fit.view(x) for x in parts], columns, level)
    figure, axes = panels(len(shown) + len(varying))
    for panel, (view, name, label, frame) in zip(axes[len(shown) :], varying, strict=True):
        panel.axhline(0, color="0.8", linewidth=0.8)
        _curve(panel, view, name, frame, COLOUR)
        panel.set_ylabel(plain(label, 36))
    axes = axes[: len(shown)]
    for place, (panel, (view, names), frame) in enumerate(zip(axes, shown, frames, strict=True)):
        panel.set_ylabel("probability" if by_category else _scale(view))
        if by_category:
            legend = fit.encoder.response if panel is axes[-1] else None
            draw_categories(panel, frame, partial(_curve, panel, view, names[0]), legend)
        elif len(names) == 1:
            _curve(panel, view, names[0], frame, COLOUR, "neural")
            if other is not None and place in lined:
                line = effect(other.view(view.part), names, frame.iloc[:, 0], level, _CURVE_ROWS)
                _contrast(panel, other, names[0], line)
        else:
            (_surface if _is_surface(view, names) else _curves)(panel, view, names, frame)
    # On one scale, an input that hardly matters looks flat.
    for part in parts:
        pairs = zip(axes, shown, strict=True)
        curves = [
            x for x, (view, names) in pairs if view.part == part and not _is_surface(view, names)
        ]
        ends = [end for panel in curves for end in panel.get_ylim()]
        for panel in curves:
            panel.set_ylim(min(ends), max(ends))
    if other is not None:
        axes[lined[0]].legend(frameon=False, fontsize="small")
    bands = f", with {100 * level:g}% bands" if frames[0]["se"].notna().any() else ""
    some = f" (the first {len(shown)} of {len(wanted)})" if len(shown) < len(wanted) else ""
    figure.suptitle(plain(f"Effects on {fit.encoder.response}{bands}{some}", 64))
    return figure


def _panels(views: list[Fit], columns: Any, pairs: bool) -> list[tuple[Fit, tuple[str, ...]]]:
    """Each panel's formula, and its one or two columns. A continuous one goes along the bottom."""
    found = []
    for view in views:
        usable = known.fixed_columns(view)
        both = [spec.columns for spec in _networks(view) if len(spec.columns) == 2 and pairs]
        for names in _wanted([*usable, *both] if columns is None else columns, pairs):
            if all(name in usable for name in names):
                found.append((view, tuple(sorted(names, key=partial(_is_discrete, view)))))
    for names in [] if columns is None else _wanted(columns, pairs):
        if not any(all(name in drawn for name in names) for _, drawn in found):
            known.check_columns(views[0], names)
    if not found:
        raise ValueError("There is no effect to draw: that needs a column in the fixed part.")
    return found


def _wanted(columns: Any, pairs: bool) -> list[tuple[str, ...]]:
    items = columns if isinstance(columns, list) else [columns]
    wanted = [tuple(item) if isinstance(item, tuple | list) else (item,) for item in items]
    for names in wanted:
        if len(names) not in (1, 1 + pairs):
            raise ValueError(
                f"A panel shows one column{' or a pair' * pairs}, not {names!r}. Use a list."
            )
    return wanted


def _networks(fit: Fit) -> list[NetworkSpec]:
    return [spec for spec in fit.model.layout.networks if spec.part == fit.part]


def _counterpart(linear: Callable[[], Fit]) -> Fit | None:
    """The linear model, where one can be fitted."""
    try:
        return linear()
    except ValueError:  # As with images, or a factor that has a level for each row.
        return None


def _is_discrete(fit: Fit, name: str) -> bool:
    table = fit.require_table("plot_effects()")
    return known.is_categorical(fit, name) or len(known.distinct(table, name)) <= _MOST_CURVES


def _is_surface(fit: Fit, names: tuple[str, ...]) -> bool:
    return len(names) == 2 and not _is_discrete(fit, names[1])


def _effect(fit: Fit, names: tuple[str, ...], level: float, by_category: bool) -> pd.DataFrame:
    """The moved columns come first. Of a factor with many levels, only the commonest are drawn."""
    table, at = fit.require_table("plot_effects()"), {}
    surface = _is_surface(fit, names)
    for name, most in zip(names, (_MOST_LEVELS, _MOST_CURVES), strict=False):
        at[name] = known.default_grid(fit, table, name, _SURFACE_POINTS if surface else 60)
        if known.is_categorical(fit, name):
            common = known.observed(table, name).value_counts().index[:most]
            at[name] = at[name][at[name].isin(common.tolist())]
    return effect(
        fit, list(names), at, level, _SURFACE_ROWS if surface else _CURVE_ROWS, by_category
    )


def _scale(fit: Fit) -> str:
    if fit.part != MAIN:
        zero = "a zero" if "hurdle" in fit.model.layout.arguments else "an extra zero"
        return "log of the dispersion" if fit.part == DISPERSION else f"log odds of {zero}"
    if fit.model.layout.categories or fit.family.normal_scale == "log":
        what = "latent" if fit.model.layout.categories else "mean of log"
        return plain(f"{what} {fit.encoder.response}", 36)
    link, mean = (
        fit.family.link.name,
        f"{'conditional ' * (ZERO in fit.model.parts)}mean of {fit.encoder.response}",
    )
    return plain({"identity": mean, "logit": "log odds"}.get(link, f"{link} of the {mean}"), 36)


def _name(fit: Fit, name: str, drawn: int) -> str:
    levels = len(known.distinct(fit.require_table("plot_effects()"), name))
    return f"{name} (commonest {drawn} of {levels:,})" if drawn < levels else name


def _curve(
    panel: "Axes",
    fit: Fit,
    name: str,
    frame: pd.DataFrame,
    colour: str,
    label: str = "",
    shift: float = 0.0,
) -> None:
    values, estimate = frame.iloc[:, 0], frame["estimate"]
    if known.is_categorical(fit, name) or len(frame) <= 2:
        places = np.arange(len(frame)) + shift
        panel.vlines(places, frame["lower"], frame["upper"], colour)
        panel.plot(places, estimate, "o", color=colour, markersize=5, label=label)
        level_ticks(panel, values.tolist())
        panel.set_xlabel(plain(_name(fit, name, len(frame))))
        return
    x = positions(values)
    panel.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.16, linewidth=0)
    panel.plot(x, estimate, "o-" if len(frame) <= 10 else "-", color=colour, label=label)
    name_axis(panel.xaxis, name, values)


def _contrast(panel: "Axes", other: Fit, name: str, frame: pd.DataFrame) -> None:
    label = "GLMM" if other.model.factors else "GLM"
    if known.is_categorical(other, name) or len(frame) <= 2:
        places = np.arange(len(frame)) + 0.12
        panel.plot(places, frame["estimate"], "x", color=CONTRAST, label=label)
    else:
        x = positions(frame.iloc[:, 0])
        panel.plot(x, frame["estimate"], "--", color=CONTRAST, label=label)


def _curves(panel: "Axes", fit: Fit, names: tuple[str, ...], frame: pd.DataFrame) -> None:
    parts = list(frame.groupby(frame.iloc[:, 1], sort=False))
    for place, ((_, part), colour) in enumerate(zip(parts, _LEVEL_COLOURS, strict=False)):
        _curve(panel, fit, names[0], part, colour, shift=0.1 * (place - (len(parts) - 1) / 2))
    # Given outright, as a legend skips any label that starts with an underscore.
    panel.legend(
        list(panel.lines),
        [plain(level, 18, 1) for level, _ in parts],
        title=plain(_name(fit, names[1], len(parts)), 20),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
    )


def _surface(panel: "Axes", fit: Fit, names: tuple[str, ...], frame: pd.DataFrame) -> None:
    x, y = (positions(frame.iloc[:, j].drop_duplicates()) for j in range(2))
    heights = frame["estimate"].to_numpy().reshape(len(x), len(y)).T
    filled = panel.contourf(x, y, heights, levels=14, cmap="viridis")
    assert panel.figure is not None
    panel.figure.colorbar(filled, ax=panel, label=_scale(fit))
    # The rows show where the surface is learnt, and where it is only extrapolated.
    table = fit.require_table("plot_effects()")
    rows = np.random.default_rng(0).permutation(len(table))[:1000]
    points = (positions(table.take(rows).values(name)) for name in names)
    panel.plot(*points, ".", color="white", alpha=0.4, markersize=1.5)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    for axis, name in zip((panel.xaxis, panel.yaxis), names, strict=True):
        name_axis(axis, name, known.observed(table, name))
