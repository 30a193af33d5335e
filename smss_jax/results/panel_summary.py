"""The summary of a result of several series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smss_jax.posterior import natural
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_tables import name_text, said_once, stacked
from smss_jax.results.event_words import time_words
from smss_jax.results.summary import Section, own_sites

_MOST_ROWS = 20
"""A table with more rows is cut, or left to the method that returns it."""

_WORTH_SHOWING = 0.25
"""The least probability of a component or an effect that gets rows in a table."""


def _header(draws: PanelDraws) -> Section:
    """Return the line with the numbers of series, values and draws."""
    chains, count = draws.sample_shape
    gaps = np.concatenate([own.observed.gaps for own in draws.series.values()])
    text = f"{len(draws.series)} series, {(~gaps).sum()} observations"
    text += f" and {gaps.sum()} missing" * bool(gaps.any())
    return Section(f"{text}; {chains} chain{'s' * (chains > 1)} of {count} draws")


def _new_values(draws: PanelDraws) -> list[Section]:
    """Return the section on what an update found surprising."""
    if (table := draws.surprises) is None:
        return []
    odd = table[table["surprising"]].drop(columns="surprising")
    title = f"Updated by {len(table)} new value{'s' * (len(table) != 1)}"
    if not len(odd):
        return [Section(f"{title}, of which none was surprising")]
    title += f". Surprising, beside the forecast and its 99% interval{_cut(odd)}:"
    odd = odd.sort_values("probability", kind="stable").head(_MOST_ROWS)
    labels = []
    for name, time in odd.index:
        (when,) = time_words(draws.series[name].observed.values.index, pd.Index([time]))
        labels.append(f"{name_text(name)}, {when}")
    return [Section(title, odd.set_axis(labels))]


def _cut(table: pd.DataFrame) -> str:
    """Return the words that say that only a part of a table is shown."""
    return f" ({_MOST_ROWS} of {len(table)})" * (len(table) > _MOST_ROWS)


def _effects(draws: PanelDraws) -> list[Section]:
    """Return the section on the effects that are not unlikely: each, or by how many have it."""
    every = {name: natural.effects(own, 0.95, False) for name, own in draws.series.items()}
    table = stacked(every)
    if not len(likely := table[table["probability"] > _WORTH_SHOWING]):
        return [Section("Effects: none is likely")] * bool(len(table))
    if len(likely) <= _MOST_ROWS:
        return [Section("Effects, if any", likely)]
    medians = table[table["probability"] >= 0.5].groupby(["effect", "measure"], sort=False)[
        "median"
    ]
    counts = medians.agg(series="size", least="min", median="median", most="max")
    title = f"Effects, over the series in which they are likely{_cut(counts)}"
    if not len(counts):
        return [Section("Effects: none is likely")]
    return [Section(title, counts.nlargest(_MOST_ROWS, "series"))]


def _shared(common: pd.DataFrame, sharing: pd.DataFrame) -> list[Section]:
    """Return the tables of the shared components, and of the loadings on the likelier ones."""
    chances = common["probability"].to_dict()
    shown = sharing.loc[[chances[component] > _WORTH_SHOWING for component, _ in sharing.index]]
    shown, found = shown.dropna(axis=1, how="all"), [Section("Common components", common)]
    if "loading" in shown:
        title = "Probabilities of loading and of an own component, and the loading, if any"
        whole = len(shown) <= _MOST_ROWS
        rounded = shown.assign(
            **{k: shown[k].map("{:.3f}".format) for k in ("loads", "own") if k in shown}
        )
        found.append(Section(title, rounded) if whole else Section("The loadings are in sharing"))
    return found * bool(len(common))


def panel_sections(
    draws: PanelDraws,
    common: pd.DataFrame,
    sharing: pd.DataFrame,
    findings: list[str],
    warnings: list[str],
) -> list[Section]:
    """Return the summary: the finding in words, the tables, and any notes and warnings."""
    found = [_header(draws), *_new_values(draws), *[Section("\n".join(findings))] * bool(findings)]
    # A search's shares of series that load say no more than the tables do.
    shares = {f"common_{name}_present_rate" for name in draws.shared}
    rest = replace(draws, own={k: own for k, own in draws.own.items() if k not in shares})
    found += _effects(draws) + own_sites(rest.own_sites) + _shared(common, sharing)
    notes = [*draws.notes, *said_once({name: own.notes for name, own in draws.series.items()})]
    found += [Section(f"Note: {note}") for note in dict.fromkeys(notes)]
    return found + [Section(f"Warning: {warning}") for warning in warnings]
