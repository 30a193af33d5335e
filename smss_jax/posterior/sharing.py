"""What several series have in common: components, loadings and events.

A component is *common* in a draw if at least two series load on it. A series that loads alone has
it as its own, since the data cannot tell the two apart.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from smss_jax.model.priors.common_events import log_common_odds
from smss_jax.model.priors.events import candidates_of
from smss_jax.posterior.convergence import probability_table
from smss_jax.posterior.draws import ComponentSites, Draws
from smss_jax.posterior.events import pooled_findings
from smss_jax.posterior.natural import tails
from smss_jax.posterior.panel import Loading, PanelDraws
from smss_jax.posterior.panel_tables import names_index, stacked


def not_zero(draws: Draws, site: str) -> np.ndarray:
    """Mark the draws in which any element of a site is not zero."""
    values = draws.parameters[site]
    return (values != 0).reshape(*values.shape[:2], -1).any(2)


def _in_model(draws: Draws, component: ComponentSites) -> np.ndarray:
    """Mark the draws in which a component has an initial value or varies."""
    sites = [site for site in (component.initial, component.scale) if site in draws.parameters]
    if not sites:
        return np.ones(draws.sample_shape, bool)
    return np.any([not_zero(draws, site) for site in sites], axis=0)


def loading_site(draws: Draws, loading: Loading) -> str:
    """Return the site of a series' loading."""
    (site,) = (each.initial for each in draws.components if each.name == loading.component)
    assert site
    return site


class Uptake(NamedTuple):
    """Which draws have a shared component, as arrays with the axes (chain, draw)."""

    common: np.ndarray
    series: dict[Hashable, np.ndarray]
    """Whether each series that may take it up does so, alone or with others."""


def uptake(draws: PanelDraws, component: Hashable) -> Uptake:
    """Say in which draws a shared component is common, and in which each series takes it up."""
    shared, loadings = draws.shared[component], draws.loadings.get(component, {})
    present = np.ones(draws.sample_shape, bool)
    if shared.components:
        present = np.any([_in_model(shared, each) for each in shared.components], axis=0)
    series, weighted = {}, set(draws.weighted.get(component, ()))
    for name, own in draws.series.items():
        if name in weighted:
            series[name] = present
        elif name in loadings:
            series[name] = present & not_zero(own, loading_site(own, loadings[name]))
    return Uptake(np.sum([*series.values()], 0) >= 2 if loadings else present, series)


def common_table(draws: PanelDraws) -> pd.DataFrame:
    """Return the probability that each shared component is common, with its error and its ESS."""
    every = {component: uptake(draws, component).common for component in draws.shared}
    return probability_table(every).rename_axis("component")


def sharing_table(draws: PanelDraws) -> pd.DataFrame:
    """Return the table of `PanelResult.sharing`."""
    tables, columns = {}, ["loads", "own", "loading", "lower", "upper"]
    for component in draws.shared:
        (common, series), rows = uptake(draws, component), []
        for name, takes in series.items():
            own, loading = draws.series[name], draws.loadings.get(component, {}).get(name)
            loads, besides, sizes = takes & common, np.nan, np.full(3, np.nan)
            if loading and loading.twin in own.parameters:
                besides = np.mean(not_zero(own, loading.twin) | (takes & ~common))
            if loading and loads.any():
                values = own.parameters[loading_site(own, loading)][loads]
                sizes = np.quantile(values, [0.5, *tails(0.95)])
            rows.append((loads.mean(), besides, *sizes))
        tables[component] = pd.DataFrame(rows, names_index(series, "series"), columns, float)
    if not tables:
        index = pd.MultiIndex.from_arrays([[], []], names=["component", "series"])
        return pd.DataFrame(index=index, columns=columns, dtype=float)
    return stacked(tables, "component")


def common_events(draws: PanelDraws) -> pd.DataFrame:
    """Return the table of `PanelResult.common_breaks`, for a panel whose events are coupled."""
    names, rates = draws.event_series, draws.event_rates
    first = draws.series[names[0]]
    assert first.breaks
    assert rates is not None
    sites, keys = first.breaks[0], []
    for own in (draws.series[name] for name in names):
        assert own.breaks
        places = np.concatenate(own.parameters[own.breaks[0].events])
        candidates = candidates_of(places, len(sites.kinds))
        keys.append((candidates + len(rates) * np.arange(len(places))[:, None])[candidates >= 0])
    every, counts = np.unique(np.concatenate(keys), return_counts=True)
    # The sweep sums out whether an event is common, so that indicator is drawn here.
    chances = expit(log_common_odds(counts, len(names), rates[every % len(rates)]))
    common = every[np.random.default_rng(0).random(len(every)) < chances]
    rows = []
    for each in pooled_findings(first, sites, *np.divmod(common, len(rates))):
        shares = (np.isin(common[each.claimed], own).mean() for own in keys)
        struck = tuple(name for name, share in zip(names, shares, strict=True) if share > 0.5)
        term = "" if each.label is None else str(each.label)
        rows.append((each.first, each.kind, each.probability, struck, term))
    types = {"time": int, "kind": str, "probability": float, "series": object, "term": str}
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    return table.assign(time=first.observed.values.index[table["time"]])
