"""The noise: its size over time, and its covariance between series."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smss_jax.plots.canvas import (
    INK,
    LITERAL,
    NotApplicable,
    chosen,
    grid,
    legend,
    panels,
    percent,
    require,
    short,
    title,
)
from smss_jax.plots.timeline import band, points, time_axis, times
from smss_jax.posterior.natural import bands
from smss_jax.results.result import Result
from smss_jax.results.system import SystemResult

_MOST_FIGURES = 10
"""A matrix of more series has no room for a figure in each cell."""


def volatility(
    result: Result | SystemResult, names: Any = None, *, interval: float = 0.95
) -> Figure:
    """Plot the noise's standard deviation over time, with each value's distance from the signal.

    Args:
        result: A `Result` or a `SystemResult` of a model with volatility.
        names: The equations of a `SystemResult` to show; all by default.
        interval: The probability within each band.

    Returns:
        A figure with a panel for each series.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(60, 2))
        >>> system = smss.cholesky_sv(pd.DataFrame(values, columns=["bonds", "stocks"]))
        >>> len(smss.plots.volatility(system).axes)
        2
    """
    require(result, Result | SystemResult, "a Result or a SystemResult")
    each = result.equations if isinstance(result, SystemResult) else {"volatility": result}
    every = {name: own._draws for name, own in chosen(each, names, "series").items()}
    if not all(draws.volatility for draws in every.values()):
        raise NotApplicable(
            "This model has no volatility. Fit it with volatility=True, or use smss.volatility in "
            "your own model."
        )
    figure, axes = grid(len(every), stacked=5, sharex=True)
    for ax, (name, draws) in zip(axes, every.items(), strict=True):
        values = draws.observed.values
        x, distances = times(values.index), (values - draws.effects["signal"].mean((0, 1))).abs()
        dots = points(ax, x, distances)
        dots.set(alpha=0.4, zorder=1)
        sds = draws.contributions.values[draws.volatility]
        mean, area = band(ax, x, bands(draws, sds, interval))
        ax.set_ylim(bottom=0)
        transform = draws.observed.transform
        title(ax, name, f"of the {transform.name}" * transform.curved)
    time_axis(axes, values.index)
    word = "scale" if "weight" in draws.effects else "standard deviation"
    legend(figure, [("absolute residual", dots), (word, mean), (percent(interval), area)])
    return figure


def covariance(result: SystemResult, at: Any = None, *, correlation: bool = False) -> Figure:
    """Plot the noise's covariance matrix at one time as a heat map.

    Args:
        result: What `smss.tvp_var` or `smss.cholesky_sv` returned.
        at: The time; by default the last.
        correlation: Show the correlation matrix instead.

    Returns:
        A figure of the matrix and its colour bar.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(60, 2))
        >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
        >>> smss.plots.covariance(system, correlation=True).axes[0].get_title("left")
        'correlation at 59'
    """
    require(result, SystemResult, "the SystemResult of smss.tvp_var or smss.cholesky_sv")
    when = result._index[result._time(at)]
    matrix = (result.correlation if correlation else result.covariance)(when[0])
    values, names = matrix.to_numpy(), [short(name, 24) for name in matrix]
    side, limit = float(np.clip(3.5 + 0.25 * len(names), 5, 12)), np.abs(values).max()
    figure, (ax,) = panels(1, 1, side, side + 1)
    figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit), shrink=0.8)
    crowded = len(names) * (max(map(len, names)) + 1) > 9 * side
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(names)), names, **slant if crowded else {}, **LITERAL)
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    ax.grid(False)
    for (row, column), value in np.ndenumerate(values) if len(names) <= _MOST_FIGURES else ():
        text = f"{value:.2f}" if correlation else f"{value:.3g}"
        color = "white" if abs(value) > 0.6 * limit else INK
        ax.text(column, row, text, ha="center", va="center", color=color, fontsize="small")
    title(ax, f"{'correlation' if correlation else 'covariance'} at {when.astype(str)[0]}")
    return figure
