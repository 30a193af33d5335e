"""The mixture posterior of a dynamic linear model: its variances and its states."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from smss_jax.plots.canvas import (
    BLUE,
    NotApplicable,
    chosen,
    grid,
    legend,
    percent,
    require,
    title,
)
from smss_jax.plots.timeline import curve, shade, time_axis, times
from smss_jax.results.mixture import MixturePosterior

_WANTED = "the MixturePosterior of smss.data_augmentation"


def variances(posterior: MixturePosterior, names: Any = None) -> Figure:
    """Plot the marginal posterior density of the natural log of each unknown variance.

    Args:
        posterior: What `smss.data_augmentation` returned.
        names: Some of `posterior.names`; all by default.

    Returns:
        A figure with a panel for each variance.

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
        >>> len(smss.plots.variances(posterior).axes)
        2
    """
    require(posterior, MixturePosterior, _WANTED)
    if not posterior.names:
        raise NotApplicable(
            "All variances of this model are known. Give one an inverse gamma prior."
        )
    drawn = chosen(dict(np.log(posterior.sample(4000)).items()), names, "variances")
    figure, axes = grid(len(drawn), stacked=0)
    for ax, (name, logs) in zip(axes, drawn.items(), strict=True):
        low, high = np.quantile(logs, [0.001, 0.999])
        x = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 301)
        density = np.exp(posterior.log_density({name: np.exp(x)}) + x)
        curve(ax, x, density)
        shade(ax, x, 0, density)
        ax.set(xlabel="log variance", xlim=(x[0], x[-1]), ylim=(0, None))
        title(ax, name)
    axes[0].set_ylabel("posterior density")
    return figure


def hpd(
    posterior: MixturePosterior, component: str, state: Hashable = None, *, interval: float = 0.95
) -> Figure:
    """Plot a component over time, within its regions of highest posterior density.

    If any region has several parts, all are drawn as bars in place of a band.

    Args:
        posterior: What `smss.data_augmentation` returned.
        component: The name of a component.
        state: The label of one of its states, as for `MixturePosterior.smoothed`.
        interval: The probability of each region.

    Returns:
        A figure with one panel.

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
        >>> smss.plots.hpd(posterior, "level").axes[0].get_title("left")
        'level'
    """
    require(posterior, MixturePosterior, _WANTED)
    table = posterior.hpd(component, state, interval=interval)
    means = table["mean"][~table.index.duplicated()]
    figure, (ax,) = grid(1, stacked=1)
    x = times(means.index)
    if len(means) == len(table):
        area = shade(ax, x, table["lower"], table["upper"])
    else:
        at, width = x[means.index.get_indexer(table.index)], min(400 / len(x), 14)
        area = ax.vlines(at, table["lower"], table["upper"], BLUE, alpha=0.25, linewidth=width)
    title(ax, component if state is None else f"{component}[{state}]")
    time_axis([ax], means.index)
    region = percent(interval).replace("interval", "densest region")
    legend(figure, [("posterior mean", curve(ax, x, means)), (region, area)])
    return figure
