"""Components and coefficients over time."""

from functools import reduce
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from smss_jax.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    NotApplicable,
    chosen,
    grid,
    legend,
    percent,
    require,
    title,
)
from smss_jax.plots.events import mark_events
from smss_jax.plots.panel import panel_components
from smss_jax.plots.timeline import (
    band,
    cut_off_tail,
    per_unit,
    points,
    reference,
    time_axis,
    times,
)
from smss_jax.posterior import natural, powers
from smss_jax.posterior.draws import CATEGORY
from smss_jax.posterior.information import NO_INFORMATION, lacking
from smss_jax.results.panel import PanelResult
from smss_jax.results.result import Result

_SCALES = {"log": "log", "logit": "log odds", "probit": "probit", "softmax": "log odds"}
_COLORS = {
    "varying": ORANGE,
    "jumping": GREEN,
    "constant": BLUE,
    "zero": GREY,
    NO_INFORMATION: GREY,
}
_MEANINGS = {
    "stationary": "passing swings",
    "passing": "changes of shape",
    "day_types": "weekends against workdays",
}
_FITTED = {"identity": "fitted mean", "log": "fitted rate"}


def components(
    result: Result | PanelResult, names: Any = None, *, interval: float = 0.95
) -> Figure:
    """Plot the data with its fitted mean, rate or probability, and below it each component.

    Counts are shown for one unit of exposure, and successes and categories as shares. The lines
    are posterior means, or medians if a few draws dominate any of those, or if the sample has
    no information on a term. Vertical lines mark the likely outliers and breaks.

    Of a panel it shows the path of each common component, beside the series' loadings on it.

    Args:
        result: What `smss.search`, `smss.search_panel`, `smss.tvp` or `smss.fit` returned.
        names: The components to show. By default all, with their sum "trend" in place of "level"
            and "slope", since the data often cannot tell those two apart. Of a panel, those that
            are more likely common than not.
        interval: The probability within each band.

    Returns:
        A figure with a panel for the data, or for each category, and one for each component.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.components(result, ["level", "slope"], interval=0.8).axes)
        3
    """
    if isinstance(result, PanelResult):
        return panel_components(result, names, interval)
    require(result, Result, "a Result")
    draws, observed = result._draws, result._draws.observed
    index, data = observed.values.index, per_unit(draws)
    x, every, fit = times(index), natural.components(draws), natural.fitted(draws)
    own = [name for name in every if name in draws.contributions.values]
    paths, usual = {name: every[name] for name in own}, list(own)
    trend_parts = "level", *powers.TREND_CHANGES
    for stem in ["", *(f"{category}." for category in draws.coords.get(CATEGORY, ()))]:
        level, slope, trend = (stem + part for part in ("level", "slope", "trend"))
        if level in own and slope in own and trend not in own:
            parts = [every[stem + part] for part in trend_parts if stem + part in own]
            paths[trend] = reduce(np.multiply if observed.logged else np.add, parts)
            merged = [stem + part for part in powers.TREND_CHANGES]
            usual = [trend if name == level else name for name in usual if name not in merged]
    if paths or names is not None:
        paths = chosen(paths, usual if names is None else names, "components")
    skewed = natural.component_cautions(draws, paths)
    skewed += natural.cautions(draws, fit, "the fit", observed.exposure)
    # What the sample has no information on follows its prior, which may have no mean.
    medians = bool(skewed or draws.uninformed or draws.unseen_seasons)
    centre, fitted = 0.5 if medians else "mean", natural.bands(draws, fit, interval, [0.5])
    figure, axes = grid(len(data) + len(paths), stacked=9, sharex=True)
    for ax, (name, values) in zip(axes, data.items(), strict=False):
        path = fitted[name] if observed.link == "softmax" else fitted
        line, area = band(ax, x, path, centre=centre)
        dots, marks = points(ax, x, values), mark_events(ax, draws)
        cut = skewed and cut_off_tail(ax, path[0.5], path["lower"], path["upper"], values)
        remark = "with " + _FITTED.get(observed.link, "fitted probability")
        title(ax, name, f"{remark}; {cut}" if cut else remark)
    # A component that is all but absent must look flat, so no panel zooms in further than this.
    least = 0.1 * np.ptp(draws.effects["signal"].mean((0, 1))) * powers.noise_unit(draws)
    neutral, *room = (np.exp if observed.logged else np.array)([0, -least, least])
    for ax, (name, values) in zip(axes[len(data) :], paths.items(), strict=True):
        path = natural.bands(draws, values, interval, [0.5])
        idle, unseen = name in lacking(draws), draws.unseen_seasons.get(name, np.zeros(0, int))
        band(ax, x, path, GREY if idle else BLUE, centre)
        remark = NO_INFORMATION if idle else ""
        if len(unseen) and not idle:
            ax.plot(x[unseen], path[centre].iloc[unseen], "x", color=ORANGE, markersize=4)
            remark = f"{NO_INFORMATION} at the crosses"
        if path["lower"].min() <= neutral <= path["upper"].max():
            reference(ax, neutral)
            ax.update_datalim([(0, each) for each in room], updatex=False)
            ax.autoscale(axis="y")
        factor = observed.logged and name not in ("trend", "level")
        unit = "factor" if factor else _SCALES.get(observed.link, "")
        unit = "noise's scale" if name == draws.volatility else unit
        cut = ""
        if skewed and observed.logged:
            cut = cut_off_tail(ax, path[0.5], path["lower"], path["upper"])
        title(ax, name, "; ".join(filter(None, [_MEANINGS.get(name), unit, cut, remark])))
    time_axis(axes, index)
    middle = "posterior median" if medians else "posterior mean"
    legend(figure, [("data", dots), (middle, line), (percent(interval), area), *marks.items()])
    return figure


def coefficients(
    result: Result, names: Any = None, *, interval: float = 0.95, component: str | None = None
) -> Figure:
    """Plot the path of each coefficient of a regression, with its verdict.

    Args:
        result: What `smss.search`, `smss.tvp` or `smss.fit` returned.
        names: The coefficients to show; all by default.
        interval: The probability within each band.
        component: Which regression, if the model has several.

    Returns:
        A figure with a panel for each coefficient.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
        >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
        >>> smss.plots.coefficients(result, ["price"]).axes[0].get_title("left")
        'price (constant)'
    """
    require(result, Result, "a Result")
    if not any(len(each.labels) for each in result._draws.regressions.values()):
        raise NotApplicable(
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
    observed = result._draws.observed
    unit = "log" if observed.logged else _SCALES.get(observed.link)
    mean = f"posterior mean, on the {unit} scale" if unit else "posterior mean"
    mean += f", for the {observed.transform.name}" * powers.is_between(observed.transform)
    legend(figure, zip([mean, percent(interval)], key, strict=True))
    return figure
