"""Series and bands along an axis of time."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from smss_jax.plots.canvas import BLUE, GREY, INK, LITERAL, short
from smss_jax.posterior.draws import CATEGORY, Draws

_FARTHEST = 4
"""An interval is shown whole up to this many times the range of the rest of its panel."""


def times(index: pd.Index) -> np.ndarray:
    """Return an index as dates or numbers: durations in days, and other labels by position."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return (index / pd.Timedelta(days=1)).to_numpy()
    return index.to_numpy(float) if index.dtype.kind in "iuf" else np.arange(len(index))


def time_axis(axes: Sequence[Axes], index: pd.Index) -> None:
    """Give the panels ticks that suit the index and their width."""
    count = 8 if axes[0].get_position().width > 0.6 else 4
    for ax in axes:
        ax.margins(x=0.01)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            locator = AutoDateLocator(minticks=count // 2, maxticks=count + 3)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        elif index.dtype.kind in "iufm":
            whole = index.dtype.kind in "iu"
            ax.xaxis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=whole))
            ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        else:
            places = np.unique(np.linspace(0, len(index) - 1, count - 1).astype(int))
            ax.set_xticks(places, [short(index[place], 12) for place in places], **LITERAL)


def shade(
    ax: Axes, x: np.ndarray, lower: Any, upper: Any, alpha: float = 0.22, color: str = BLUE
) -> Any:
    """Draw an interval at each time: a band, steps for counts, or a bar for a single time."""
    if len(x) == 1:
        return ax.vlines(x, lower, upper, color=color, alpha=alpha, linewidth=8)
    whole = (np.asarray(lower) % 1 == 0).all() and (np.asarray(upper) % 1 == 0).all()
    step: Any = "mid" if whole else None
    return ax.fill_between(x, lower, upper, step=step, color=color, alpha=alpha, linewidth=0)


def curve(ax: Axes, x: np.ndarray, values: Any, color: str = BLUE, width: float = 1.4) -> Any:
    """Draw a line, with a dot for each value that has no neighbour to join."""
    seen = np.pad(np.isfinite(np.asarray(values, float)), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    dots: dict[str, Any] = {"marker": "o", "markersize": 3, "markevery": alone}
    dots = dots if alone.any() else {}
    return ax.plot(x, np.asarray(values), color=color, linewidth=width, **dots)[0]


def band(
    ax: Axes, x: np.ndarray, table: pd.DataFrame, color: str = BLUE, centre: Hashable = "mean"
) -> tuple[Any, Any]:
    """Draw a table's column `centre` within its `lower` and `upper`; return both artists."""
    line = curve(ax, x, table[centre], color)
    return line, shade(ax, x, table["lower"], table["upper"], color=color)


def cut_off_tail(ax: Axes, median: Any, lower: Any, upper: Any, data: Any = ()) -> str:
    """Keep the long side of a skewed interval from flattening all else in a panel.

    Returns a remark for the title, which is empty if the whole interval is shown.
    """
    median, lower, upper = (np.asarray(each, float) for each in (median, lower, upper))
    # The short side counts in both directions, so a symmetric interval is never cut.
    reach = np.minimum(median - lower, upper - median)
    kept = np.concatenate([np.asarray(data, float), median - reach, median + reach])
    kept = kept[np.isfinite(kept)]
    span = np.ptp(kept) if len(kept) else 0
    if not span:
        return ""
    low, high = min(np.nanmin(lower), kept.min()), max(np.nanmax(upper), kept.max())
    below, above = kept.min() - low > _FARTHEST * span, high - kept.max() > _FARTHEST * span
    if not (below or above):
        return ""
    low, high = kept.min() - span if below else low, kept.max() + span if above else high
    ax.set_ylim(low - 0.04 * (high - low), high + 0.04 * (high - low))
    return "interval cut off"


def points(ax: Axes, x: np.ndarray, values: Any) -> Any:
    """Draw observations as dots, which are smaller as they are more."""
    size = float(np.clip(45 / len(x) ** 0.5, 1.5, 5))
    return ax.plot(x, np.asarray(values), ".", color=INK, markersize=size)[0]


def reference(ax: Axes, level: float = 0.0) -> None:
    """Draw a horizontal line at the level of no effect."""
    ax.axhline(level, color=GREY, linewidth=0.7, zorder=1)


def per_unit(draws: Draws) -> dict[Hashable, np.ndarray]:
    """Return the data on the scale of `Result.fitted`, by category or else under "data"."""
    observed = draws.observed
    values = observed.values.to_numpy(float)
    if observed.link in ("identity", "log"):
        return {"data": observed.natural(values) / observed.exposure}
    with np.errstate(invalid="ignore", divide="ignore"):
        if observed.link != "softmax":
            return {"data": values / np.reshape(observed.size, (-1, len(values)))[0]}
        names = draws.coords[CATEGORY]
        counts = values if values.ndim == 2 else values[:, None] == np.arange(len(names))
        return dict(zip(names, counts.T / counts.sum(1), strict=True))
