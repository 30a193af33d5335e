"""How well a model predicts one step ahead: its residuals, and its scores beside other models'."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from smss_jax.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    NotApplicable,
    grid,
    legend,
    panels,
    require,
    title,
)
from smss_jax.plots.timeline import curve, points, reference, time_axis, times
from smss_jax.results.result import Result

_LIMIT = 1.96
_COLORS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", INK)


def _autocorrelations(values: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelations at some lags, and their standard errors under independence.

    Only the pairs of which both values are observed count.
    """
    seen = np.isfinite(values)
    centred = np.where(seen, values - values[seen].mean(), 0)
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in lags])
    return sums / (centred @ centred), np.sqrt(pairs) / seen.sum()


def residuals(result: Result) -> Figure:
    """Plot the standardised residuals of `Result.one_step`.

    In a right model they are uncorrelated with variance 1, and normal if the observations are.

    Args:
        result: What `smss.search`, `smss.tvp` or `smss.fit` returned.

    Returns:
        A figure of the residuals over time, their autocorrelations, their normal quantiles and
        their histogram.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.residuals(result).axes)
        4
    """
    require(result, Result, "a Result")
    if result._draws.observed.link == "softmax":
        raise NotApplicable("Categories have no residuals. smss.plots.components shows the fit.")
    errors = result.one_step()["residual"]
    values, ordered = errors.to_numpy(), np.sort(errors.dropna())
    if len(ordered) < 3:
        raise ValueError(f"Only {len(ordered)} values have a residual. Fit a longer series.")
    figure, (course, memory, quantiles, bars) = panels(2, 2, 6)

    dots = points(course, times(errors.index), values)
    limits = course.axhspan(-_LIMIT, _LIMIT, color=GREY, alpha=0.18, linewidth=0)
    reference(course)
    time_axis([course], errors.index)
    title(course, "one-step residuals")

    lags = np.arange(1, min(max(len(values) // 4, 2), 36) + 1)
    correlations, spread = _autocorrelations(values, lags)
    edges, limit = np.append(lags - 0.5, lags[-1] + 0.5), _LIMIT * spread
    memory.stairs(limit, edges, baseline=-limit, fill=True, color=GREY, alpha=0.18)
    memory.bar(lags, correlations, 0.45, color=BLUE)
    reference(memory)
    memory.use_sticky_edges = False
    memory.xaxis.set_major_locator(MaxNLocator(integer=True))
    memory.set_xlabel("lag")
    title(memory, "autocorrelation")

    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    points(quantiles, normal, ordered)
    quantiles.set(xlabel="standard normal", ylabel="residual")
    title(quantiles, "quantiles")

    bins = int(np.clip(len(ordered) ** 0.5 * 1.5, 5, 50))
    bars.hist(ordered, bins, density=True, color=BLUE, alpha=0.45)
    x = np.linspace(-3.5, 3.5, 141)
    bell = curve(bars, x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), ORANGE, 1)
    bars.set_xlabel("residual")
    title(bars, "histogram")
    legend(figure, [("residual", dots), ("95% range by chance", limits), ("standard normal", bell)])
    return figure


def scores(tables: Mapping[Hashable, pd.DataFrame]) -> Figure:
    """Plot the cumulative log predictive scores of some models; higher is better.

    Only the times that all models have count.

    Args:
        tables: What `Result.scores` gave for each model, by name.

    Returns:
        A figure of the cumulative scores and, if there are several, each model's lead over the
        first.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
        >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
        >>> len(smss.plots.scores({"double gamma": result.scores(2)}).axes)
        1
    """
    if not (
        isinstance(tables, Mapping)
        and tables
        and all(isinstance(each, pd.DataFrame) and "score" in each for each in tables.values())
    ):
        raise TypeError("Give each model's scores by name: {'lasso': result.scores(40), ...}.")
    names = list(tables)
    sums = pd.concat([each["score"] for each in tables.values()], axis=1, join="inner").cumsum()
    if not len(sums):
        raise ValueError("The tables have no time in common. Score each model at the same times.")
    figure, axes = grid(min(len(names), 2), stacked=2, sharex=True)
    values, x = sums.to_numpy().T, times(sums.index)
    for ax, paths in zip(axes, [values, values - values[0]], strict=False):
        styles, lines = itertools.cycle(itertools.product(["-", "--", ":"], _COLORS)), []
        for path, (dashes, color) in zip(paths, styles, strict=False):
            lines.append(curve(ax, x, path, color))
            lines[-1].set_linestyle(dashes)
    title(axes[0], "cumulative log predictive score")
    if len(names) > 1:
        title(axes[1], f"lead over {names[0]}")
    time_axis(axes, sums.index)
    legend(figure, zip(names, lines, strict=True))
    return figure
