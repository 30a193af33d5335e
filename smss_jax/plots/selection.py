"""What a search or a shrinkage prior selects: indicators, models and scales."""

import numbers
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from smss_jax.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    ROW,
    WIDTH,
    NotApplicable,
    chosen,
    grid,
    legend,
    name_rows,
    panels,
    require,
    title,
)
from smss_jax.plots.panel import panel_inclusion
from smss_jax.posterior.information import NO_INFORMATION, informed_models
from smss_jax.results.panel import PanelResult
from smss_jax.results.result import Result

_BINS = 241


def _check_indicators(result: Result) -> None:
    """Refuse anything but a `Result` whose model has indicators."""
    require(result, Result, "a Result")
    if not len(result.inclusion):
        raise NotApplicable(
            "This model has no indicators, since no prior is a SpikeSlab. smss.plots.scales shows "
            "what varies under other priors."
        )


def inclusion(result: Result | PanelResult) -> Figure:
    """Plot the inclusion probabilities of each component.

    Args:
        result: What `smss.search`, `smss.search_panel`, `smss.tvp` or `smss.fit` returned.

    Returns:
        A figure with two panels of bars: the probability that each initial value is not zero, and
        that each component varies. For a panel, one shaded table with a row for each series.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> [ax.get_title("left") for ax in smss.plots.inclusion(result).axes]
        ['initial value is not zero', 'varies']
    """
    if isinstance(result, PanelResult):
        return panel_inclusion(result)
    _check_indicators(result)
    draws, probability = result._draws, result.inclusion["probability"]
    rows: dict[str, dict[int, float | str]] = {}
    for each in draws.components:
        for side, pair in enumerate([(each.initial, each.present), (each.scale, each.varies)]):
            if indicator := pair[1]:
                for name in draws.columns(indicator):
                    row = rows.setdefault(each.name + name.removeprefix(indicator), {})
                    row[side] = NO_INFORMATION if name in draws.uninformed else probability[name]
            elif pair[0]:
                rows.setdefault(each.name, {})[side] = "always"
    figure, axes = panels(1, 2, 1.3 + ROW * len(rows), sharey=True)
    heads = ("initial value is not zero", BLUE), ("varies", ORANGE)
    for side, (ax, (head, color)) in enumerate(zip(axes, heads, strict=True)):
        for place, row in enumerate(rows.values()):
            if isinstance(value := row.get(side), str):
                ax.text(0.01, place, value, va="center", color=GREY)
            elif value is not None:
                ax.bar_label(ax.barh(place, value, 0.7, color=color), fmt="%.2f", padding=3)
        ax.axvline(0.5, color=GREY, linewidth=0.7, linestyle=":", zorder=0)
        ax.set(xlim=(0, 1.12), xticks=np.linspace(0, 1, 5), xlabel="posterior probability")
        ax.tick_params(left=False)
        title(ax, head)
    name_rows(axes[0], list(rows))
    return figure


def models(result: Result, count: int = 10) -> Figure:
    """Plot the best models of a search.

    Of more than 15 indicators, those that are in none of these models are left out. So are those
    on which the sample has no information; models that differ only in them count as one.

    Args:
        result: What `smss.search`, `smss.tvp` or `smss.fit` returned.
        count: How many models to show, up to 50.

    Returns:
        A figure of each model's probability, above the indicators that it has.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> len(smss.plots.models(result, 5).axes)
        2
    """
    _check_indicators(result)
    if not (isinstance(count, numbers.Integral) and 1 <= count <= 50):
        raise ValueError(f"count must be a whole number from 1 to 50, not {count!r}.")
    visited = informed_models(result._draws, result.models)
    best = visited.head(count)
    probability, table = best.iloc[:, -1], best.iloc[:, :-1]
    table = table.loc[:, table.any()] if table.shape[1] > 15 else table
    heights, ranks = [1.6, 0.2 + ROW * table.shape[1]], np.arange(len(best)) + 1
    size = sum(heights) + 1, max(WIDTH, 2 + 0.45 * len(best))
    figure, (top, bottom) = panels(2, 1, *size, sharex=True, height_ratios=heights)
    bars = top.bar(ranks, probability, 0.7, color=BLUE)
    top.bar_label(bars, fmt="%.2f" if probability.min() > 0.01 else "%.3f", fontsize="small")
    top.margins(y=0.15)
    top.set_ylabel("posterior probability")
    idle = result.models.shape[1] - visited.shape[1]
    remark = f"without {idle} indicator{'s' * (idle > 1)} with {NO_INFORMATION}" if idle else ""
    title(top, f"best {len(best)} of {len(visited)} visited models", remark)
    column, row = np.indices(table.shape).reshape(2, -1)
    included = table.to_numpy().ravel() == 1
    inside = bottom.scatter(column[included] + 1, row[included], 70, BLUE)
    outside = bottom.scatter(column[~included] + 1, row[~included], 8, "#c8c8c8")
    name_rows(bottom, list(table))
    bottom.set(xticks=ranks, xlabel="rank", xlim=(0.4, max(len(best), 4) + 0.6))
    legend(figure, [("in the model", inside), ("left out", outside)])
    return figure


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid, and on it a kernel density of the nonzero draws, each with both signs.

    The area under the density is the share of the draws that are not zero.
    """
    sizes = np.abs(values[values != 0])
    low, high, far = np.quantile(sizes, [0.25, 0.75, 0.99])
    # The spread of one hump sets the bandwidth; that of both would blur the gap between them.
    bandwidth = (high - low) * len(sizes) ** -0.2
    reach = 1.1 * far + 2 * bandwidth
    counts, edges = np.histogram([sizes, -sizes], _BINS, (-reach, reach))
    step = edges[1] - edges[0]
    heights = counts / (2 * values.size * step)
    smooth = gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="constant")
    return edges[:-1] + step / 2, smooth


def scales(result: Result, names: Any = None) -> Figure:
    """Plot the posterior density of each signed scale.

    It has two humps if the component varies, and one at zero if it is fixed. The probability of
    exactly zero is a stem, for which the panel's height is 1.

    Args:
        result: What `smss.search`, `smss.tvp` or `smss.fit` returned.
        names: The scales to show, such as "level" or "beta[price]"; all by default.

    Returns:
        A figure with a panel for each scale.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> [ax.get_title("left") for ax in smss.plots.scales(result, ["level", "slope"]).axes]
        ['level', 'slope']
    """
    require(result, Result, "a Result")
    draws, found, remarks = result._draws, {}, {}
    for each in (each for each in draws.components if each.scale in draws.parameters):
        for element, values in draws.columns(site := str(each.scale)).items():
            if each.varies or np.ptp(np.abs(values)):
                found[name := each.name + element.removeprefix(site)] = values.ravel()
                remarks[name] = NO_INFORMATION if element in draws.uninformed else ""
    if not found:
        raise NotApplicable("This model has no unknown scale. Give a component's `scale` a prior.")
    found, entries = chosen(found, names, "scales"), dict[str, Artist]()
    figure, axes = grid(len(found), stacked=0)
    for ax, (name, values) in zip(axes, found.items(), strict=True):
        if (zero := float(np.mean(values == 0))) < 1:
            x, density = _density(values)
            entries["density"] = ax.fill_between(x, density, color=BLUE, alpha=0.45, linewidth=0)
            ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.15 * density.max() / (1 - zero)))
        if zero:
            place = ax.get_xaxis_transform()
            (entries["probability of exactly zero"],) = ax.plot(
                [0, 0], [0, zero / 1.15], "o-", color=ORANGE, markevery=[1], transform=place
            )
            ax.annotate(f"{zero:.2f}", (0, zero / 1.15), (6, 2), place, "offset points")
        tick = float(f"{0.65 * ax.get_xlim()[1]:.0e}")
        ax.set_xticks([-tick, 0, tick] if zero < 1 else [0])
        ax.ticklabel_format(axis="x", scilimits=(-4, 5))
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        title(ax, name, remarks[name])
    legend(figure, entries.items())
    return figure
