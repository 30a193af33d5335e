"""The tables of a series' likely events, and of the chance of one at each time."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smss_jax.model.priors.events import candidates_of
from smss_jax.posterior.draws import BreakSites, Draws
from smss_jax.posterior.events import EventSample, event_sample, findings_of
from smss_jax.posterior.natural import effect_measure, tails
from smss_jax.posterior.powers import in_series_units

_COLUMNS = {
    "time": int,
    "kind": str,
    **dict.fromkeys(["probability", "median", "lower", "upper"], float),
    "end": int,
    "term": str,
    "measure": str,
}


def sample_records(
    sample: EventSample, interval: float, measures: Sequence[str], named: bool = False
) -> dict[int, list[tuple]]:
    """Return the rows of `placed_events` for each series that has any, in the order of its columns.

    `measures` has each series' `effect_measure`. If `named`, a term begins with the component.
    """
    records, levels = defaultdict(list), np.array([0.5, *tails(interval)])
    for row, findings in findings_of(sample).items():
        seen = np.flatnonzero(sample.seen[row])
        for finding in findings:
            # A coefficient's jump is on the scale of its path.
            measure = "difference" if finding.kind == "coefficient" else measures[row]
            # These are the quantiles, in a fifth of the time that `np.quantile` takes.
            ranks = np.arange(len(finding.sizes))
            sizes = np.interp(levels * ranks[-1], ranks, np.sort(finding.sizes))
            sizes = np.exp(sizes) if measure.endswith("ratio") else sizes
            words = [sample.sites.name] * named + [str(finding.label)] * (finding.label is not None)
            first, last, term = seen[finding.first], seen[finding.last], ": ".join(words)
            records[row].append(
                (first, finding.kind, finding.probability, *sizes, last, term, measure)
            )
    return records


def event_records(draws: Draws, interval: float, only: BreakSites | None = None) -> list[tuple]:
    """Return the same for one series, with all its components of breaks or `only` one."""
    seen, every, rows = ~np.asarray(draws.observed.gaps)[None], draws.breaks or (), []
    for sites in [only] if only else every:
        candidates = candidates_of(draws.parameters[sites.events], len(sites.kinds))[None]
        sizes, counts = draws.parameters[sites.sizes][None], np.prod([candidates.shape[1:3]], 1)
        sample = event_sample(candidates, sizes, counts, seen, sites)
        named = len(every) > 1 and not only
        rows += sample_records(sample, interval, [effect_measure(draws)], named)[0]
    rows = in_series_units(rows, draws.observed.values.to_numpy(), draws.observed.transform)
    return sorted(rows, key=lambda row: row[0])


def placed_events(draws: Draws, interval: float, only: BreakSites | None = None) -> pd.DataFrame:
    """Return the likely events of all components of breaks or of one, with times as positions."""
    records = event_records(draws, interval, only)
    return pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)


def likely_events(draws: Draws, interval: float, only: BreakSites | None = None) -> pd.DataFrame:
    """Return the same with the series' own labels, which is the table of `Result.breaks`."""
    table, index = placed_events(draws, interval, only), draws.observed.values.index
    return table.assign(time=index[table["time"]], end=index[table["end"]])


def event_probabilities(draws: Draws) -> pd.DataFrame:
    """Return the probability that an event begins at each time: of "any" kind, and of each."""
    index, total = draws.observed.values.index, np.prod(draws.sample_shape)
    begun: dict[str, list[np.ndarray]] = {"any": [np.zeros(0, int)]}
    for sites in draws.breaks or ():
        places = np.concatenate(draws.parameters[sites.events])
        draw, slot = np.nonzero(places[..., 0] >= 0)
        time, kinds = places[draw, slot, 0], np.array(sites.kinds)[places[draw, slot, 1]]
        for kind in ["any", *dict.fromkeys(sites.kinds)]:
            own = (kinds == kind) | (kind == "any")
            begun.setdefault(kind, []).append((draw * len(index) + time)[own])
    times = {kind: np.unique(np.concatenate(own)) % len(index) for kind, own in begun.items()}
    counts = {kind: np.bincount(own, minlength=len(index)) for kind, own in times.items()}
    return pd.DataFrame(counts, index) / total
