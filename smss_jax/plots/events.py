"""Outliers and breaks over time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smss_jax.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    NotApplicable,
    legend,
    panels,
    require,
    title,
)
from smss_jax.plots.timeline import curve, per_unit, points, time_axis, times
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.event_tables import placed_events
from smss_jax.posterior.events import UNDECIDED
from smss_jax.results.result import Result

_STYLES = {
    "pulse": (ORANGE, ":"),
    UNDECIDED: (ORANGE, "-."),
    "transient": ("#e69f00", ":"),
    "level": (GREEN, "-"),
    "slope": ("#cc79a7", "--"),
    "seasonal": (BLUE, "-."),
    "coefficient": (GREY, "-"),
}
"""The colour and the line of each kind."""


def mark_events(ax: Axes, draws: Draws) -> dict[str, Any]:
    """Draw a line at each likely event, and shade episodes. Returns a line of each kind."""
    x, lines = times(draws.observed.values.index), {}
    for row in placed_events(draws, 0.95).itertuples():
        color, style = _STYLES[row.kind]
        lines[row.kind] = ax.axvline(x[row.time], color=color, linestyle=style, linewidth=1.1)
        if row.end != row.time:
            ax.axvspan(x[row.time], x[row.end], color=color, alpha=0.2, linewidth=0)
    return lines


def breaks(result: Result) -> Figure:
    """Plot the data with the likely outliers and breaks, and the probability of one at each time.

    Args:
        result: That of a search with `breaks=True`, or of a model with `smss.breaks`.

    Returns:
        A figure with a panel for the data, and one in which the kinds' probabilities are stacked.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=60) + 6 * (np.arange(60) >= 25)
        >>> len(smss.plots.breaks(smss.search(y, breaks=True)).axes)
        2
    """
    require(result, Result, "a Result")
    if result._draws.breaks is None:
        raise NotApplicable("This model has no breaks. Search with breaks=True.")
    table, data = result.breaks(by_time=True), per_unit(result._draws)
    x, below = times(table.index), np.zeros(len(table))
    figure, (top, bottom) = panels(2, 1, 5, sharex=True, height_ratios=[2, 1])
    for values in data.values():
        drawn = curve(top, x, values, INK, 1.0) if len(data) == 1 else points(top, x, values)
    entries = {"data": drawn, **mark_events(top, result._draws)}
    title(top, "data", "with the events that are more likely than not")
    kinds = table.drop(columns="any")
    # A time may have events of two kinds at once, so their shares divide the probability of any.
    shares = kinds.mul(table["any"] / kinds.sum(axis=1).clip(1e-12), axis=0)
    width = float(np.clip(400 / len(x), 1.2, 6))
    for kind, share in shares.items():
        bars = bottom.vlines(x, below, below + share, _STYLES[kind][0], linewidth=width)
        below = below + share.to_numpy()
        if share.max() > 0.02:
            entries.setdefault(kind, bars)
    bottom.set_ylim(0, 1)
    title(bottom, "probability that an event begins")
    time_axis([top, bottom], table.index)
    legend(figure, entries.items())
    return figure
