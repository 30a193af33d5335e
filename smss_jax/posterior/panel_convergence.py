"""Whether the chains of a model of several series agree."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from smss_jax.posterior.convergence import (
    limit_warnings,
    mixing_warnings,
    sampler_warnings,
    watched_draws,
)
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_tables import name_text, said_once
from smss_jax.posterior.sharing import loading_site, uptake

_MOST_WATCHED = 12
"""Of more series, so many that are evenly spread have their chains diagnosed."""


def _watched_series(draws: PanelDraws) -> list[Hashable]:
    """Return the names of the series whose chains are diagnosed."""
    names = list(draws.series)
    places = np.linspace(0, len(names) - 1, min(len(names), _MOST_WATCHED)).round().astype(int)
    return [names[place] for place in places]


def _quantities(draws: PanelDraws) -> dict[str, np.ndarray]:
    """Return all that is diagnosed. Loadings and shared paths count without their signs."""
    every = watched_draws(draws.own_sites)
    for component, shared in draws.shared.items():
        every[f"whether {name_text(component)} is common"] = uptake(draws, component).common
        for site, values in watched_draws(shared).items():
            every[f"{site} of the shared {name_text(component)}"] = np.abs(values)
    for name in _watched_series(draws):
        own = draws.series[name]
        signed = {loading_site(own, each[name]) for each in draws.loadings.values() if name in each}
        for site, values in watched_draws(own).items():
            every[f"{site} of {name_text(name)}"] = np.abs(values) if site in signed else values
    return every


def panel_warnings(draws: PanelDraws) -> list[str]:
    """Return a message for each fault of a run, with the names of the series that have it."""
    watched = _watched_series(draws)
    faults = {
        name: limit_warnings(own if name in watched else replace(own, precision=None))
        + sampler_warnings(own.stats)
        for name, own in draws.series.items()
    }
    return mixing_warnings(_quantities(draws)) + said_once(faults)
