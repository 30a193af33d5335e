"""What several series share: probabilities by series, and the common paths with their loadings."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from smss_jax.plots.canvas import (
    BLUE,
    GREY,
    INK,
    LITERAL,
    ORANGE,
    ROW,
    WIDTH,
    NotApplicable,
    chosen,
    legend,
    name_rows,
    panels,
    percent,
    require,
    short,
    title,
)
from smss_jax.plots.timeline import band, reference, time_axis, times
from smss_jax.posterior.information import NO_INFORMATION
from smss_jax.posterior.panel_tables import name_text
from smss_jax.results.panel import PanelResult

_MOST_ROWS = 36
"""With more series, rows get thinner, lose their numbers, and only some are named."""

_MOST_LOADINGS = 12
"""With more series, the loadings beside a common path are not named."""


def _table(values: pd.Series, rows: list, columns: list) -> np.ndarray:
    """Return values under (row, column) labels as an array, with NaN where there is none."""
    found = dict(values.items())
    return np.array([[found.get((row, column), np.nan) for column in columns] for row in rows])


def _shown(result: PanelResult, series: Any) -> list:
    """Return the names of the series that the argument `series` asks for; all if it is None."""
    every = result._draws.series
    return list(every if series is None else chosen(every, series, "series", "series"))


def _alike_together(values: np.ndarray) -> np.ndarray:
    """Return an order of rows: as they are if all can be named, and else by their pattern."""
    if len(values) <= _MOST_ROWS:
        return np.arange(len(values))
    filled = np.nan_to_num(values)
    return np.lexsort([-filled.sum(1), *(filled <= 0.5).T[::-1]])


def _shades(ax: Axes, values: np.ndarray, columns: list, color: str) -> Any:
    """Draw a table of probabilities as shaded cells, with their numbers if there is room."""
    colors = LinearSegmentedColormap.from_list("", ["white", color]).with_extremes(bad="#e6e6e6")
    image = ax.imshow(values, colors, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    if len(values) <= _MOST_ROWS:
        for (row, column), value in np.ndenumerate(values):
            text, ink = f"{value:.2f}", "white" if value > 0.65 else INK
            text = "\N{EN DASH}" if np.isnan(value) else text
            ax.text(column, row, text, color=ink, ha="center", va="center", size="small")
    names = [short(name_text(name)) for name in columns]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **slant, **LITERAL)
    ax.tick_params(left=False, bottom=False)
    ax.spines[:].set_visible(False)
    return image


def _name_series(ax: Axes, names: list, order: np.ndarray) -> None:
    """Label the rows of a table of series, and say so if only some can be."""
    every = math.ceil(len(names) / _MOST_ROWS)
    name_rows(ax, [name_text(names[row]) for row in order], every)
    if every > 1:
        ax.set_ylabel(f"{len(names)} series, sorted by their pattern; one in {every} is named")


def _key(figure: Figure, ax: Axes, image: Any, rows: int) -> None:
    """Add a scale of shades beside a table whose cells are too thin for numbers."""
    if rows > _MOST_ROWS:
        figure.colorbar(image, ax=ax, shrink=0.3, aspect=15)


def _check_shared(result: PanelResult) -> None:
    """Refuse a panel whose model has no shared component."""
    if not len(result.common):
        raise NotApplicable(
            "The series of this model can share no component. smss.plots.inclusion shows what "
            "each has."
        )


def sharing(result: PanelResult, series: Any = None) -> Figure:
    """Plot which components are common, which series load on each, and which have their own.

    Of more than 36 series, those with the same pattern are put together and only some are named.

    Args:
        result: What `smss.search_panel` returned, or `smss.fit` for several series.
        series: The series to show; all by default.

    Returns:
        A figure with the probability that each component is common, above those that each series
        loads on it, and beside those that each has such a component of its own.

    Examples:
        >>> e = np.random.default_rng(0).normal(size=(40, 3))
        >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
        >>> figure = smss.plots.sharing(smss.search_panel(Y, common=["level"]))
        >>> [ax.get_title("left") for ax in figure.axes]
        ['is common', 'loads on the common one', 'has its own']
    """
    require(result, PanelResult, "a PanelResult")
    _check_shared(result)
    names, components = _shown(result, series), list(result.common.index)
    loads, own = (_table(result.sharing[k], components, names).T for k in ("loads", "own"))
    order = _alike_together(np.hstack([loads, own]))
    heights = [1.1, 0.2 + ROW * min(len(names), _MOST_ROWS)]
    size = sum(heights) + 1.7, max(WIDTH, 2 + 0.9 * len(components))
    figure, (top, spare, left, right) = panels(2, 2, *size, height_ratios=heights)
    spare.remove()
    bars = top.bar(range(len(components)), result.common["probability"], 0.7, color=BLUE)
    top.bar_label(bars, fmt="%.2f", fontsize="small")
    top.axhline(0.5, color=GREY, linewidth=0.7, linestyle=":", zorder=0)
    top.set(xlim=(-0.5, len(components) - 0.5), xticks=[], ylim=(0, 1.2), yticks=[0, 0.5, 1])
    top.set_ylabel("probability")
    title(top, "is common")
    heads = (left, loads, "loads on the common one", BLUE), (right, own, "has its own", ORANGE)
    for ax, values, head, color in heads:
        _key(figure, ax, _shades(ax, values[order], components, color), len(names))
        title(ax, head)
    _name_series(left, names, order)
    right.set(yticks=[], ylim=left.get_ylim())
    return figure


def panel_inclusion(result: PanelResult) -> Figure:
    """Plot a table of inclusion probabilities, with a row for each series."""
    if not len(probability := result.inclusion["probability"]):
        raise NotApplicable("This model has no indicators, since no prior is a SpikeSlab.")
    every = result._draws.series
    idle = [indicator in every[name].uninformed for name, indicator in probability.index]
    names, indicators = (list(probability.index.unique(level)) for level in (0, 1))
    values = _table(probability.mask(np.array(idle)), names, indicators)
    order, width = _alike_together(values), max(WIDTH, 2 + 0.45 * len(indicators))
    figure, (ax,) = panels(1, 1, 1.9 + ROW * min(len(names), _MOST_ROWS), width)
    _key(figure, ax, _shades(ax, values[order], indicators, BLUE), len(names))
    _name_series(ax, names, order)
    title(ax, "inclusion probabilities", f"grey: {NO_INFORMATION}" * any(idle))
    return figure


def _loadings(ax: Axes, table: pd.DataFrame) -> dict[str, Any]:
    """Draw each series' loading within its interval, and return the kinds of mark that it used."""
    few, marks = len(table) <= _MOST_LOADINGS, {}
    table = table if few else table.sort_values("loading", ascending=False)
    likely, rows = (table["loads"] > 0.5).to_numpy(), np.arange(len(table))
    for name, color, kept in ("likely loads", BLUE, likely), ("if it loads", GREY, ~likely):
        if len(own := table[kept].dropna(subset="loading")):
            at = rows[kept & table["loading"].notna().to_numpy()]
            ax.hlines(at, own["lower"], own["upper"], color, linewidth=1.2 if few else 0.5)
            (marks[name],) = ax.plot(own["loading"], at, "o", color=color, ms=4 if few else 1.5)
    ax.axvline(0, color=GREY, linewidth=0.7, zorder=1)
    name_rows(ax, [short(name_text(name), 20) for name in table.index])
    if not few:
        ax.set(yticks=[], ylabel=f"{len(table)} series")
    ax.locator_params("x", nbins=4)
    title(ax, "loadings", "95%")
    return marks


def panel_components(result: PanelResult, names: Any, interval: float) -> Figure:
    """Plot the paths of the components that are likely common, each beside its loadings."""
    _check_shared(result)
    probability = dict(result.common["probability"].items())
    if names is None and not (names := [k for k, chance in probability.items() if chance > 0.5]):
        raise NotApplicable(
            "No component is likely to be common, as smss.plots.sharing shows. To draw one all the "
            f"same, name some of {list(probability)}."
        )
    shown, paths = chosen(probability, names, "components"), result.common_components(interval)
    height = max(1.9, 0.6 + 0.18 * min(len(result._draws.series), _MOST_LOADINGS))
    figure, axes = panels(len(shown), 2, 0.7 + height * len(shown), width_ratios=[3, 1])
    entries, x = {}, times(paths.index)
    for left, right, (name, chance) in zip(axes[::2], axes[1::2], shown.items(), strict=True):
        entries["posterior mean"], entries[percent(interval)] = band(left, x, paths[name])
        reference(left)
        title(left, name_text(name), f"common with probability {chance:.2f}")
        table = result.sharing[[each == name for each, _ in result.sharing.index]].droplevel(0)
        if table["loading"].notna().any():
            entries |= _loadings(right, table)
        else:
            right.remove()
    time_axis(axes[::2], paths.index)
    legend(figure, entries.items())
    return figure
