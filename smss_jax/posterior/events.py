"""From the draws of events to the few that are more likely than not.

The draws may agree that something happened and still differ on its exact time and its kind. So a
finding *claims* from each draw the nearest event like it, and its probability is the share of the
draws that have one.

The series of a batch make their claims together, each its likeliest one in a round. So Python works
for each round and each finding, and not for each series.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from smss_jax.model.components.breaks import TRANSIENT_DECAY
from smss_jax.posterior.draws import BreakSites, Draws

_PASSING = ("pulse", "transient")
_OF_TREND = (*_PASSING, "level", "slope")

_NEIGHBOURS = 3
"""Pulses, transients and level shifts that are at most so many values apart are one episode."""

UNDECIDED = "too early to tell"
"""The kind of an event in the last few values, if the draws disagree on whether it lasts."""

_DOUBT = 0.1
"""They disagree if at least this share of them is on each side."""

_LEAST_SHARE = 0.02
"""A finding's likeliest time and kind has at least this share of the draws."""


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


class EventSample(NamedTuple):
    """All events of all draws of some series, by series and draw, in the first five fields."""

    series: np.ndarray
    draw: np.ndarray
    """Draws count on through the series."""
    time: np.ndarray
    """The position among the observed values; in a gap, that of the next one."""
    column: np.ndarray
    """The number of its kind among those of the component."""
    size: np.ndarray
    num_draws: np.ndarray
    seen: np.ndarray
    """Which values are observed. This and the number of draws have a first axis of series."""
    sites: BreakSites

    def of_series(self, row: int) -> tuple["EventSample", int]:
        """Return the sample of one series, and the position of its first event in this one."""
        first, stop = np.searchsorted(self.series, [row, row + 1])
        events = (field[first:stop] for field in self[:5])
        part = EventSample._make((*events, self.num_draws[[row]], self.seen[[row]], self.sites))
        return part, int(first)

    def of_kind(self, *kinds: str) -> np.ndarray:
        """Mark the events of these kinds."""
        return np.array([kind in kinds for kind in self.sites.kinds])[self.column]


def event_sample(
    candidates: np.ndarray,
    sizes: np.ndarray,
    num_draws: np.ndarray,
    seen: np.ndarray,
    sites: BreakSites,
) -> EventSample:
    """Gather the events of one component, from draws with the axes (series, ..., slot)."""
    taken = candidates >= 0
    draw = np.flatnonzero(taken) // max(taken.shape[-1], 1)
    series = draw // np.prod(taken.shape[1:-1])
    time, column = np.divmod(candidates[taken], len(sites.kinds))
    positions = np.minimum(seen.cumsum(1) - seen, seen.sum(1, keepdims=True) - 1)
    time = positions[series, time.clip(max=seen.shape[1] - 1)]
    return EventSample(series, draw, time, column, sizes[taken], num_draws, seen, sites)


Seeds = tuple[np.ndarray, ...]
"""The series, the time and the column from which some claims are made; at most one a series."""


class _Claims:
    """The events that findings have claimed. Its tables have the axes (series, time, column).

    Attributes:
        owner: For each event, the number of the finding that has claimed it, or -1.
    """

    def __init__(self, sample: EventSample) -> None:
        self._sample, kinds = sample, np.array(sample.sites.kinds)
        self._shape = *sample.seen.shape, len(kinds)
        self._cell = (sample.series * self._shape[1] + sample.time) * len(kinds) + sample.column
        self._free, self._rising = self._table(self._cell), self._table(self._cell, sample.size > 0)
        self._rising = 2 * self._rising > self._free
        self.owner, self._count = np.full(len(sample.draw), -1), 0
        # Which columns can stand in for one another.
        self._alike, of_trend = np.eye(len(kinds), dtype=bool), np.isin(kinds, _OF_TREND)
        same_kind = (kinds[:, None] == kinds) & (kinds != "coefficient")
        self._rivals = self._alike | same_kind | (of_trend[:, None] & of_trend)
        # By how many values two draws may differ on the time of the same event.
        lasting = np.clip(sample.seen.sum(1, keepdims=True) // 40, 2, 15)
        seasonal = np.maximum(lasting, np.round(sample.sites.cycles).astype(int))
        reach = {"pulse": 0, "transient": 1, "slope": 2 * lasting, "seasonal": seasonal}
        self._reach = np.select([kinds == kind for kind in reach], [*reach.values()], lasting)

    def _table(self, cells: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Count some events."""
        return np.bincount(cells, weights, np.prod(self._shape)).reshape(self._shape)

    def _nearest(self, seeds: Seeds, any_kind: bool, among: np.ndarray) -> np.ndarray:
        """Return the position of each draw's event that is most like its seed, if within reach."""
        sample, (series, time, column) = self._sample, seeds
        seed_of = np.full(self._shape[0], -1)
        seed_of[series] = np.arange(len(series))
        reach = np.maximum(self._reach[series, column], any_kind)
        # The distances are worked out for each time and column, and the events look them up.
        lags = abs(np.arange(self._shape[1]) - time[:, None])[..., None]
        alike = self._alike[column, None]
        within = (lags <= reach[:, None, None]) & (
            self._rivals[column, None] if any_kind else alike
        )
        distances = np.full(self._shape, -1, np.int16)
        distances[series] = np.where(within, 2 * lags + 3 * ~alike, -1)
        near = np.flatnonzero(among & (distances.ravel()[self._cell] >= 0))
        # An event of the same kind and the other sign is another event, such as the recovery.
        seed = seed_of[sample.series[near]]
        same_sign = (sample.size[near] > 0) == self._rising[seeds][seed]
        near = near[same_sign | (sample.column[near] != column[seed])]
        keys = distances.ravel()[self._cell[near]].astype(int) * len(among) + near
        firsts = np.flatnonzero(np.diff(sample.draw[near], prepend=-1))
        return np.minimum.reduceat(keys, firsts) % len(among)

    def _take(self, events: np.ndarray, owners: np.ndarray) -> None:
        """Give events to the findings that `owners` names for each series."""
        self.owner[events] = owners[self._sample.series[events]]
        np.subtract.at(self._free.ravel(), self._cell[events], 1)

    def _within_reach(self, cells: Seeds, any_kind: bool) -> np.ndarray:
        """Count the free events that a claim from each cell could take."""
        series, time, column = cells
        reach = np.maximum(self._reach[series, column], any_kind)
        before = np.pad(self._free, ((0, 0), (1, 0), (0, 0))).cumsum(1)
        first, stop = (time - reach).clip(0), (time + reach + 1).clip(max=self._shape[1])
        kinds = (self._rivals if any_kind else self._alike)[column]
        return ((before[series, stop] - before[series, first]) * kinds).sum(1)

    def make(self, any_kind: bool) -> list[tuple[Seeds, np.ndarray]]:
        """Make the claims that over half the draws meet. Returns each round's seeds and owners."""
        sample, counts = self._sample, self._free.copy()
        rounds: list[tuple[Seeds, np.ndarray]] = []
        likely = np.argwhere(counts >= _LEAST_SHARE * sample.num_draws[:, None, None]).T
        likely = likely[:, np.lexsort((-counts[*likely], likely[0]))]
        while True:
            # Free events only get fewer, so a seed that fails here is done with.
            likely = likely[:, 2 * self._free[*likely] >= counts[*likely]]
            most = self._within_reach(tuple(likely), any_kind)
            likely = likely[:, 2 * most > sample.num_draws[likely[0]]]
            if not (leading := np.diff(likely[0], prepend=-1) > 0).any():
                return rounds
            seeds, likely = likely[:, leading], likely[:, ~leading]
            events = self._nearest(tuple(seeds), any_kind, self.owner < 0)
            met = 2 * np.bincount(sample.series[events], minlength=len(counts)) > sample.num_draws
            owners, self._count = self._count + met.cumsum() - 1, self._count + int(met.sum())
            self._take(events[met[sample.series[events]]], owners)
            rounds.append((tuple(seeds[:, met[seeds[0]]]), owners))

    def widen(self, seeds: Seeds, owners: np.ndarray) -> None:
        """Let the draws that lack a finding explain the same values by another kind."""
        draw, series = self._sample.draw, self._sample.series
        having = np.zeros(draw[-1] + 1, bool)
        having[draw[self.owner == owners[series]]] = True
        self._take(self._nearest(seeds, True, (self.owner < 0) & ~having[draw]), owners)


def _single_findings(sample: EventSample) -> dict[int, list[Finding]]:
    """Return the events that are more likely than not, for each series that has any.

    Those whose kind is more likely than not claim first, and then those of an unsure kind.
    """
    claims, sites = _Claims(sample), sample.sites
    for seeds, owners in claims.make(any_kind=False):
        claims.widen(seeds, owners)
    claims.make(any_kind=True)
    owned = np.flatnonzero(claims.owner >= 0)
    owned = owned[np.argsort(claims.owner[owned], kind="stable")]
    findings = defaultdict(list)
    for claimed in np.split(owned, np.flatnonzero(np.diff(claims.owner[owned], prepend=-1)))[1:]:
        row, columns = int(sample.series[claimed[0]]), sample.column[claimed]
        column = int(np.bincount(columns).argmax())
        alike = claimed[columns == column]
        time = int(np.bincount(sample.time[alike]).argmax())
        names, share = (
            (sites.kinds[column], sites.labels[column]),
            len(claimed) / sample.num_draws[row],
        )
        findings[row].append(Finding(time, time, *names, share, sample.size[alike], claimed))
    return {
        row: sorted(findings[row], key=lambda finding: finding.first) for row in sorted(findings)
    }


def pooled_findings(
    draws: Draws, sites: BreakSites, draw: np.ndarray, candidates: np.ndarray
) -> list[Finding]:
    """Pool the neighbours among events that have no size, with times as positions in `draws`."""
    time, column = np.divmod(candidates, len(sites.kinds))
    counts, seen = np.prod([draws.sample_shape], 1), np.ones((1, len(draws.observed.values)), bool)
    sample = EventSample(0 * draw, draw, time, column, np.ones(len(draw)), counts, seen, sites)
    return _single_findings(sample).get(0, [])


def _runs(findings: list[Finding], reach: float) -> list[list[Finding]]:
    """Split findings, which are in order of time, wherever two are further apart than `reach`."""
    runs: list[list[Finding]] = []
    for each in findings:
        if runs and each.first - runs[-1][-1].first <= reach:
            runs[-1].append(each)
        else:
            runs.append([each])
    return runs


def _episode(batch: EventSample, row: int, run: list[Finding]) -> Iterator[Finding]:
    """Describe neighbouring events by what passes of their joint effect, and by what lasts."""
    (sample, start), num_draws = batch.of_series(row), batch.num_draws[row]
    claimed, times = (
        np.concatenate([e.claimed for e in run]),
        np.arange(run[0].first, run[-1].first + 1),
    )
    inside = (times[0] <= sample.time) & (sample.time <= times[-1])
    inside[claimed - start] = True
    own = np.flatnonzero(inside & sample.of_kind(*_PASSING, "level"))
    lasting, lags = sample.of_kind("level")[own], times - sample.time[own, None]
    decay = np.where(lasting, 1, TRANSIENT_DECAY * sample.of_kind("transient")[own])[:, None]
    members, member = np.unique(sample.draw[own], return_inverse=True)
    paths = np.zeros((len(members), len(times)))
    np.add.at(paths, member, (lags >= 0) * decay ** lags.clip(0) * sample.size[own, None])
    net = np.bincount(member, lasting * sample.size[own])
    # A path that only climbs to its new level has nothing that passes.
    beyond = np.median(paths - paths.clip(net[:, None].clip(max=0), net[:, None].clip(0)), axis=0)
    shifts = [each for each in run if each.kind == "level"]
    passing = len({np.median(each.sizes) > 0 for each in shifts}) > 1 or len(shifts) < len(run)
    passing &= bool(beyond.any())
    if passing:
        peak = np.abs(beyond).argmax()
        first, last = times[np.abs(beyond) > 0.1 * abs(beyond[peak])][[0, -1]]
        kind = "transient" if any(each.kind == "transient" for each in run) else "pulse"
        share = len(members) / num_draws
        yield Finding(first, last, kind, None, share, paths[:, peak], claimed)
    sure = max((net > 0).sum(), (net < 0).sum())
    if not passing or (shifts and sure > max(0.975 * np.count_nonzero(net), num_draws / 2)):
        first, last = ((shifts or run)[k].first for k in (-passing, -1))
        share = np.count_nonzero(net) / num_draws
        yield Finding(first, last, "level", None, share, net[net != 0], claimed)


def _judged(sample: EventSample, row: int, finding: Finding) -> Finding:
    """Return a finding of one event, without its kind if it is too early to tell that."""
    if finding.kind not in _OF_TREND or finding.first < sample.seen[row].sum() - _NEIGHBOURS:
        return finding
    passing = np.isin(sample.sites.kinds, _PASSING)[sample.column[finding.claimed]].mean()
    return finding._replace(kind=UNDECIDED) if _DOUBT <= passing <= 1 - _DOUBT else finding


def _joined(sample: EventSample, row: int, singles: list[Finding]) -> list[Finding]:
    """Return the findings of one series, with neighbours joined in episodes."""
    found = [_judged(sample, row, e) for e in singles if e.kind in ("slope", "coefficient")]
    for run in _runs([e for e in singles if e.kind in (*_PASSING, "level")], _NEIGHBOURS):
        found += [_judged(sample, row, *run)] if len(run) == 1 else _episode(sample, row, run)
    # A whole pattern changes by an event for each of its seasons or waves, all within one cycle.
    for run in _runs([e for e in singles if e.kind == "seasonal"], max(sample.sites.cycles)):
        largest = max(run, key=lambda each: abs(np.median(each.sizes)))
        label = largest.label if len(run) == 1 else "pattern"
        found.append(largest._replace(first=run[0].first, last=run[-1].first, label=label))
    return sorted(found, key=lambda each: each.first)


def findings_of(sample: EventSample) -> dict[int, list[Finding]]:
    """Return the findings of each series that has any, in order of time."""
    return {row: _joined(sample, row, singles) for row, singles in _single_findings(sample).items()}
