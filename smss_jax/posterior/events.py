"""From the draws of events to the few that are more likely than not.

The draws may agree that something happened and still differ on its exact time and its kind. So a
finding *claims* from each draw the nearest event like it, and its probability is the share of the
draws that have one.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.model.components.breaks import TRANSIENT_DECAY
from smss_jax.posterior.draws import BreakSites, Draws
from smss_jax.posterior.natural import effect_measure, tails

_COLUMNS = {
    "time": int,
    "kind": str,
    **dict.fromkeys(["probability", "median", "lower", "upper"], float),
    "end": int,
    "term": str,
    "measure": str,
}

_PASSING = ("pulse", "transient")
_OF_TREND = (*_PASSING, "level", "slope")

_NEIGHBOURS = 3
"""Pulses, transients and level shifts that are at most so many values apart are one episode."""


class Finding(NamedTuple):
    """An event that is more likely than not. Its times count the observed values only."""

    first: int
    last: int
    kind: str
    label: Hashable
    probability: float
    sizes: np.ndarray
    """The draws of its size, given that it happened and is of this kind."""
    claimed: np.ndarray
    """The positions of its events in the `_Sample`."""


class _Sample(NamedTuple):
    """All events of all draws, with an entry for each in the first four fields."""

    draw: np.ndarray
    time: np.ndarray
    """The position among the observed values; in a gap, that of the next one."""
    column: np.ndarray
    """The number of its kind among those of the component."""
    size: np.ndarray
    num_draws: int
    length: int
    sites: BreakSites

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Mark the events of these kinds."""
        return np.isin(self.sites.kinds, kinds)[self.column]

    def rivals(self, column: int) -> np.ndarray:
        """Mark the events of the kinds that can stand in for this one."""
        kind = self.sites.kinds[column]
        if kind == "coefficient":
            return self.column == column
        return self.of_kind(*(_OF_TREND if kind in _OF_TREND else [kind]))

    def reach(self, column: int) -> int:
        """Return by how many values two draws may differ on the time of the same event."""
        lasting = int(np.clip(self.length // 40, 2, 15))
        seasonal = max(lasting, round(self.sites.cycles[column]))
        own = {"pulse": 0, "transient": 1, "slope": 2 * lasting, "seasonal": seasonal}
        return own.get(self.sites.kinds[column], lasting)

    def nearest(self, among: np.ndarray, time: int, column: int, reach: int) -> np.ndarray:
        """Return the position of each draw's event that is most like this one, if within reach."""
        usual = np.median(self.size[(self.time == time) & (self.column == column)])
        # An event of the same kind and the other sign is another event, such as the recovery.
        among = among & ((self.column != column) | (self.size * usual > 0))
        near = np.flatnonzero(among & (np.abs(self.time - time) <= reach))
        distance = np.abs(self.time[near] - time) + 1.5 * (self.column[near] != column)
        near = near[np.lexsort((distance, self.draw[near]))]
        return near[np.unique(self.draw[near], return_index=True)[1]]


def _sample(draws: Draws, sites: BreakSites) -> _Sample:
    """Gather the events of one component."""
    places, sizes = (np.concatenate(draws.parameters[k]) for k in (sites.events, sites.sizes))
    draw, slot = np.nonzero(places[..., 0] >= 0)
    seen, (time, column) = np.flatnonzero(~draws.observed.gaps), places[draw, slot].T
    time = np.searchsorted(seen, time).clip(max=len(seen) - 1)
    return _Sample(draw, time, column, sizes[draw, slot], len(places), len(seen), sites)


def _seeds(
    sample: _Sample, free: np.ndarray, any_kind: bool
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the time, column and events of each finding among the `free` ones, which it takes."""
    width = len(sample.sites.kinds)
    counts = np.bincount((sample.time * width + sample.column)[free], minlength=1)
    # A finding's likeliest time and kind has at least this share of the draws.
    likely = np.flatnonzero(counts >= 0.02 * sample.num_draws)
    for time, column in map(
        divmod, likely[np.argsort(-counts[likely], kind="stable")], [width] * len(likely)
    ):
        own = free & (sample.column == column)
        if (own & (sample.time == time)).sum() < counts[time * width + column] / 2:
            continue
        among, reach = free & sample.rivals(column) if any_kind else own, sample.reach(column)
        claimed = sample.nearest(among, time, column, max(reach, any_kind))
        if len(claimed) > sample.num_draws / 2:
            free[claimed] = False
            yield time, column, claimed


def _single_findings(sample: _Sample) -> list[Finding]:
    """Return the events whose kind is more likely than not, and then those of an unsure kind."""
    free, seeds = np.ones(len(sample.draw), bool), []
    for time, column, claimed in list(_seeds(sample, free, any_kind=False)):
        # The draws that lack it may explain the same values by another kind.
        others = free & sample.rivals(column) & ~np.isin(sample.draw, sample.draw[claimed])
        further = sample.nearest(others, time, column, max(sample.reach(column), 1))
        free[further] = False
        seeds.append((time, column, np.append(claimed, further)))
    found = []
    for time, column, claimed in [*seeds, *_seeds(sample, free, any_kind=True)]:
        column = int(np.bincount(sample.column[claimed]).argmax())
        alike = claimed[sample.column[claimed] == column]
        time = int(np.bincount(sample.time[alike]).argmax())
        names = sample.sites.kinds[column], sample.sites.labels[column]
        share = len(claimed) / sample.num_draws
        found.append(Finding(time, time, *names, share, sample.size[alike], claimed))
    return sorted(found, key=lambda each: each.first)


def pooled_findings(
    draws: Draws, sites: BreakSites, draw: np.ndarray, candidates: np.ndarray
) -> list[Finding]:
    """Pool the neighbours among events that have no size, with times as positions in `draws`."""
    time, column = np.divmod(candidates, len(sites.kinds))
    counts = int(np.prod(draws.sample_shape)), len(draws.observed.values)
    return _single_findings(_Sample(draw, time, column, np.ones(len(draw)), *counts, sites))


def _runs(findings: list[Finding], reach: float) -> list[list[Finding]]:
    """Split findings, which are in order of time, wherever two are further apart than `reach`."""
    runs: list[list[Finding]] = []
    for each in findings:
        if runs and each.first - runs[-1][-1].first <= reach:
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


def _episode(sample: _Sample, run: list[Finding]) -> Iterator[Finding]:
    """Describe neighbouring events by what passes of their joint effect, and by what lasts."""
    claimed, times = (
        np.concatenate([e.claimed for e in run]),
        np.arange(run[0].first, run[-1].first + 1),
    )
    inside = (times[0] <= sample.time) & (sample.time <= times[-1])
    inside[claimed] = True
    own = np.flatnonzero(inside & sample.of_kind(*_PASSING, "level"))
    lasting, lags = sample.of_kind("level")[own], times - sample.time[own, None]
    decay = np.where(lasting, 1, TRANSIENT_DECAY * sample.of_kind("transient")[own])[:, None]
    members, row = np.unique(sample.draw[own], return_inverse=True)
    paths = np.zeros((len(members), len(times)))
    np.add.at(paths, row, (lags >= 0) * decay ** lags.clip(0) * sample.size[own, None])
    net = np.bincount(row, lasting * sample.size[own])
    # A path that only climbs to its new level has nothing that passes.
    beyond = np.median(paths - paths.clip(net[:, None].clip(max=0), net[:, None].clip(0)), axis=0)
    shifts = [each for each in run if each.kind == "level"]
    passing = len({np.median(each.sizes) > 0 for each in shifts}) > 1 or len(shifts) < len(run)
    passing &= bool(beyond.any())
    if passing:
        peak = np.abs(beyond).argmax()
        first, last = times[np.abs(beyond) > 0.1 * abs(beyond[peak])][[0, -1]]
        kind = "transient" if any(each.kind == "transient" for each in run) else "pulse"
        share = len(members) / sample.num_draws
        yield Finding(first, last, kind, None, share, paths[:, peak], claimed)
    sure = max((net > 0).sum(), (net < 0).sum())
    if not passing or (shifts and sure > max(0.975 * np.count_nonzero(net), sample.num_draws / 2)):
        first, last = ((shifts or run)[k].first for k in (-passing, -1))
        share = np.count_nonzero(net) / sample.num_draws
        yield Finding(first, last, "level", None, share, net[net != 0], claimed)


def _findings(sample: _Sample) -> list[Finding]:
    """Return the events that are more likely than not, with neighbours joined in episodes."""
    singles = _single_findings(sample)
    found = [each for each in singles if each.kind in ("slope", "coefficient")]
    for run in _runs([e for e in singles if e.kind in (*_PASSING, "level")], _NEIGHBOURS):
        found += run if len(run) == 1 else _episode(sample, run)
    # A whole pattern changes by an event for each of its seasons or waves, all within one cycle.
    for run in _runs([e for e in singles if e.kind == "seasonal"], max(sample.sites.cycles)):
        largest = max(run, key=lambda each: abs(np.median(each.sizes)))
        label = largest.label if len(run) == 1 else "pattern"
        found.append(largest._replace(first=run[0].first, last=run[-1].first, label=label))
    return sorted(found, key=lambda each: each.first)


def event_records(draws: Draws, interval: float, only: BreakSites | None = None) -> list[tuple]:
    """Return the rows of `placed_events`, in the order of its columns."""
    seen, every, rows = np.flatnonzero(~draws.observed.gaps), draws.breaks or (), []
    for sites in [only] if only else every:
        for each in _findings(_sample(draws, sites)):
            # A coefficient's jump is on the scale of its path.
            measure = "difference" if each.kind == "coefficient" else effect_measure(draws)
            sizes = np.quantile(each.sizes, [0.5, *tails(interval)])
            sizes = np.exp(sizes) if measure.endswith("ratio") else sizes
            words = [sites.name] * (len(every) > 1 and not only)
            term = ": ".join(words + [str(each.label)] * (each.label is not None))
            first, last = seen[[each.first, each.last]]
            rows.append((first, each.kind, each.probability, *sizes, last, term, measure))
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
