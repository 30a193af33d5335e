"""Components and coefficients over time."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from smss_jax.results.natural import bands
from smss_jax.results.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    chosen,
    grid,
    legend,
    percent,
    require,
    title,
)
from smss_jax.results.plots.timeline import band, per_unit, points, reference, time_axis, times
from smss_jax.results.result import Result

_SCALES = {"log": "log", "logit": "log odds", "probit": "probit", "softmax": "log odds"}
_COLORS = {"varying": ORANGE, "constant": BLUE, "zero": GREY}
_FITTED = {"identity": "fitted mean", "log": "fitted rate"}


def components(result: Result, names: Any = None, *, interval: float = 0.95) -> Figure:
    """The data with its fitted mean, rate or probability, and below it each component.

    Counts are shown for one unit of exposure, and successes and categories as shares. A slope is
    shown by what it has added up to, and "trend" is that together with the level.

    Args:
        names: The components to show; all by default.

    >>> smss.plots.components(result).savefig("components.png")
    """
    require(result, Result, "a Result")
    draws, table, fitted = result._draws, result.components(interval), result.fitted(interval)
    observed, data, x = draws.observed, per_unit(draws), times(table.index)
    own = [each.name for each in draws.components] + [draws.volatility] * bool(draws.volatility)
    paths, sites = {name: table[name] for name in own}, draws.contributions.values
    if {"level", "slope"} <= set(own) and "trend" not in own:
        trend = observed.natural(sites["level"] + sites["slope"])
        paths = {"trend": bands(draws, trend, interval)} | paths
    paths = chosen(paths, names, "components")
    figure, axes = grid(len(data) + len(paths), stacked=9, sharex=True)
    for ax, (name, values) in zip(axes, data.items(), strict=False):
        mean, area = band(ax, x, fitted[name] if observed.link == "softmax" else fitted)
        dots = points(ax, x, values)
        title(ax, name, "with " + _FITTED.get(observed.link, "fitted probability"))
    neutral = observed.natural(0.0)
    for ax, (name, path) in zip(axes[len(data) :], paths.items(), strict=True):
        band(ax, x, path)
        if path["lower"].min() <= neutral <= path["upper"].max():
            reference(ax, neutral)
        factor = observed.logged and name not in ("trend", "level")
        unit = "factor" if factor else _SCALES.get(observed.link, "")
        title(ax, name, "noise's scale" if name == draws.volatility else unit)
    time_axis(axes, table.index)
    legend(figure, [("data", dots), ("posterior mean", mean), (percent(interval), area)])
    return figure


def coefficients(
    result: Result, names: Any = None, *, interval: float = 0.95, component: str | None = None
) -> Figure:
    """The path of each coefficient of a regression, with its verdict.

    Args:
        names: The coefficients to show; all by default.
        component: Which regression, if the model has several.

    >>> smss.plots.coefficients(smss.tvp(y, X), ["price", "income"])
    """
    require(result, Result, "a Result")
    if not any(len(each.labels) for each in result._draws.regressions.values()):
        raise ValueError(
            "This model has no regression, and so no coefficients. Give it regressors, or use "
            "smss.plots.components."
        )
    table = result.coefficients(interval, component=component)
    verdicts, x = result.verdicts(component=component)["verdict"], times(table.index)
    shown = chosen(dict(verdicts.items()), names, "coefficients")
    figure, axes = grid(len(shown), stacked=4, sharex=True)
    for ax, (name, verdict) in zip(axes, shown.items(), strict=True):
        band(ax, x, table[name], _COLORS[verdict])
        if name != "intercept" or table[name]["lower"].min() <= 0 <= table[name]["upper"].max():
            reference(ax)
        title(ax, name, verdict)
    time_axis(axes, table.index)
    key = Line2D([], [], color=INK), Patch(color=INK, alpha=0.22, linewidth=0)
    legend(figure, zip(["posterior mean", percent(interval)], key, strict=True))
    return figure
