"""Forecasts: of the future, from past origins, and of what would have been without an event."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from smss_jax.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    chosen,
    grid,
    legend,
    panels,
    percent,
    require,
    title,
)
from smss_jax.plots.timeline import (
    band,
    curve,
    cut_off_tail,
    per_unit,
    points,
    reference,
    shade,
    time_axis,
    times,
)
from smss_jax.posterior.heavy_tails import DominatedMeanWarning
from smss_jax.posterior.natural import tails
from smss_jax.posterior.panel_predictive import read_totals
from smss_jax.results.backtest import Backtest
from smss_jax.results.impact import Impact
from smss_jax.results.panel import PanelResult
from smss_jax.results.result import Result
from smss_jax.results.system import SystemResult

_INNER = (0.8, 0.5)
_MOST_SERIES = 12
"""How many series of a panel are shown unless the user chooses some."""


def _data(result: Result) -> pd.Series:
    """Return a result's series in the user's units."""
    return result._draws.observed.natural(result._draws.observed.values)


def _recent(history: int | None, default: int) -> slice:
    """Return the slice of the last `history` times, or of the last `default` if that is None."""
    if not (history is None or (isinstance(history, numbers.Integral) and history > 0)):
        raise ValueError(f"history must be a whole number from 1 up, not {history!r}.")
    return slice(-(history or default), None)


def _panel_data(result: PanelResult, series: Any, total: Any) -> dict[Any, pd.Series]:
    """Return the chosen series of a panel in the user's units, and after them the totals."""
    observed = {name: own.observed for name, own in result._draws.series.items()}
    every = {name: own.natural(own.values) for name, own in observed.items()}
    names = list(every)[:_MOST_SERIES] if series is None else series
    past = chosen(every, names, "series", "series")
    for name, members in read_totals(total, list(every)).items():
        past[name] = pd.concat([every[each] for each in members], axis=1).sum(axis=1, skipna=False)
    return past


def forecast(
    result: Result | SystemResult | PanelResult,
    steps: int,
    regressors: Any = None,
    *,
    interval: float = 0.95,
    history: int | None = None,
    series: Any = None,
    **future: Any,
) -> Figure:
    """Plot the recent data, and the forecast's median within its 50%, 80% and outer intervals.

    Args:
        result: A `Result`, a `SystemResult` or a `PanelResult`.
        steps: How many times to forecast.
        regressors: Their future values, as for `Result.forecast`.
        interval: The probability within the outer band.
        history: How many past times to show; by default four times `steps`, and at least 40.
        series: Which series of a panel to show; by default the first 12.
        **future: Other future values, as for `Result.forecast`; and for a panel its `total`.

    Returns:
        A figure with one panel, or one for each category or series.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.forecast(result, 12, history=60).axes)
        1
    """
    require(result, Result | SystemResult | PanelResult, "a Result or a SystemResult")
    inner = {each: tails(each) for each in _INNER if each < interval}
    future |= {} if regressors is None else {"regressors": regressors}
    past: dict[Any, Any] = {}
    if isinstance(result, PanelResult):
        past = _panel_data(result, series, future.get("total", False))
    elif series is not None:
        future["series"] = series  # A model of the user's may have an argument of that name.
    levels = [level for pair in inner.values() for level in pair]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DominatedMeanWarning)  # No mean is drawn.
        table = result.forecast(steps, interval=interval, quantiles=[0.5, *levels], **future)
    recent, fitted, hidden = _recent(history, max(4 * steps, 40)), None, 0
    if isinstance(result, PanelResult):
        index = max((own.index for own in past.values()), key=len)
        hidden = len(result._draws.series.keys() - past.keys()) * (series is None)
    elif isinstance(result, SystemResult):
        index, past = result._index, {k: _data(own) for k, own in result.equations.items()}
    elif table.columns.nlevels > 1:
        fitted = result.fitted(quantiles=[0.5])
        index, past = fitted.index, per_unit(result._draws)
    else:
        index, past = _data(result).index, {"forecast": _data(result)}
        table = pd.concat({"forecast": table}, axis=1)
    shown = times(index)[recent]
    figure, axes = grid(len(past), stacked=5, sharex=True)
    if len(past) == 1:
        figure.set_figheight(4.2)
    if hidden:
        figure.suptitle(f"{_MOST_SERIES} of {_MOST_SERIES + hidden} series", x=0.01, ha="left")
    for ax, (name, whole) in zip(axes, past.items(), strict=True):
        own, x, values = table[name], shown, np.asarray(whole)[recent]
        if isinstance(result, PanelResult):
            # A series of a lower frequency has times of its own.
            whole = whole[times(whole.index) >= shown[0]]
            own, x, values = own.dropna(how="all"), times(whole.index), whole.to_numpy()
        ahead = times(own.index)
        if fitted is None:
            entries = {"data": curve(ax, x, values, INK, 1.1)}
        else:
            entries = {"data": points(ax, x, values)}
            curve(ax, x, fitted[name][0.5].iloc[recent], width=0.8)
        entries["median"] = curve(ax, ahead, own[0.5])
        edges: dict[float, Any] = {interval: ["lower", "upper"], **inner}
        for depth, (level, (lower, upper)) in enumerate(edges.items()):
            shade(ax, ahead, own[lower], own[upper], 0.16)
            entries[percent(level)] = Patch(color=BLUE, alpha=1 - 0.84 ** (depth + 1), linewidth=0)
        if fitted is None:
            bounds = own[0.5], own["lower"], own["upper"]
            title(ax, name, cut_off_tail(ax, *bounds, values) if len(own) else "no period ends")
        else:
            title(ax, name, "probability")
    time_axis(axes, table.index)
    legend(figure, entries.items())
    return figure


def impact(found: Impact, result: Result | None = None, *, history: int | None = None) -> Figure:
    """Plot the effect of an event.

    The lines are medians, over the window in which the effect was counted.

    Args:
        found: What `Result.impact` gave.
        result: Pass it to show the data before the event too.
        history: How many of those earlier times; by default twice the later ones, and at least 12.

    Returns:
        A figure of the data against the counterfactual, their difference at each time, and its
        running total.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.impact(result.impact("1984-04"), result).axes)
        3
    """
    require(found, Impact, "what result.impact(at) returns")
    table, data = found.table, found.table["observed"]["value"]
    if result is not None:
        require(result, Result, "a Result as its second argument")
        whole = _data(result)
        onset, first = whole.index.get_indexer(found._event.append(table.index[:1]))
        if onset < 0 or not whole.index[first : first + len(table)].equals(table.index):
            raise ValueError("The impact is not of this result. Pass the one that it came from.")
        before = whole.iloc[:onset].iloc[_recent(history, max(2 * len(table), 12))]
        data = pd.concat([before, whole.iloc[onset:first], data])
    elif not found._event.equals(table.index[:1]):
        # The axis must reach back to the event, though the window's data is all there is.
        data = pd.concat([pd.Series(np.nan, found._event), data])
    figure, axes = grid(3, stacked=3, sharex=True)
    x = times(data.index)
    after, line = x[-len(table) :], curve(axes[0], x, data, INK, 1.1)
    at = x[data.index.get_indexer(found._event)[0]]
    line.set_zorder(3)
    heads = {
        "counterfactual": "data, and the forecast from before the event",
        "pointwise": "effect at each time",
        "cumulative": "cumulative effect",
    }
    for ax, (part, head) in zip(axes, heads.items(), strict=True):
        own = table[part].assign(median=found.medians[part])
        middle, area = band(ax, after, own, centre="median")
        event = ax.axvline(at, color=ORANGE, linewidth=1, linestyle="--")
        if ax is not axes[0]:
            reference(ax)
        shown = data if ax is axes[0] else [0]
        title(ax, head, cut_off_tail(ax, own["median"], own["lower"], own["upper"], shown))
    time_axis(axes, data.index)
    legend(figure, [("data", line), ("median", middle), ("interval", area), ("event", event)])
    return figure


def backtest(found: Backtest, step: int | None = None) -> Figure:
    """Plot the forecasts of a backtest against what happened.

    Args:
        found: What `Result.backtest` gave.
        step: Which forecasts to show; by default those that look furthest ahead.

    Returns:
        A figure of the forecasts of one step, above the errors and the coverage of all steps.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.backtest(result.backtest(2, origins=2), step=1).axes)
        3
    """
    require(found, Backtest, "what result.backtest(steps) returns")
    scores = found.scores.drop(index="all")
    steps = scores.index.to_numpy(int)
    step = int(steps[-1]) if step is None else step
    if step not in steps:
        raise ValueError(f"step must be from 1 to {steps[-1]}, not {step!r}.")
    data = found.forecasts.drop_duplicates("time").set_index("time")["value"]
    own, x = found.forecasts.xs(step, level="step"), times(data.index)
    figure, (top, spare, errors, coverage) = panels(2, 2, 6, height_ratios=[3, 2])
    spare.remove()
    top.set_subplotspec(top.get_gridspec()[0, :])  # type: ignore[index]
    at, missed = x[data.index.get_indexer(own["time"])], (own["coverage"] == 0).to_numpy()
    width = float(np.clip(250 / len(data), 1, 7))
    entries = {
        "data": curve(top, x, data, INK, 1.1),
        "median": top.plot(at, own["median"], "o", color=BLUE, markersize=max(width - 2, 2))[0],
        "interval": top.vlines(at, own["lower"], own["upper"], BLUE, alpha=0.3, linewidth=width),
    }
    if missed.any():
        (entries["outside it"],) = top.plot(at[missed], own["value"][missed], "x", color=ORANGE)
    cut = cut_off_tail(top, own["median"], own["lower"], own["upper"], data)
    title(top, f"forecasts {step} step{'s' * (step > 1)} ahead", cut)
    time_axis([top], data.index)
    top.margins(x=0.03)
    for ax, column, head in (
        (errors, "absolute_error", "mean absolute error"),
        (coverage, "coverage", "share inside the interval"),
    ):
        ax.bar(steps, scores[column], 0.6, color=GREY)
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        ax.set(xlabel="steps ahead", xlim=(0.3, steps[-1] + 0.7))
        title(ax, head)
    coverage.set_ylim(0, 1)
    legend(figure, entries.items())
    return figure
