"""The numbers of a panel's series and shared components at the times of a forecast, by draw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, namespace
from smss_jax._jax.batches import in_batches
from smss_jax.forecasting.future import Numbers, check_continued, numbers_at, numbers_at_draw
from smss_jax.forecasting.panel_noise import data_rows, sizes_by_row
from smss_jax.model.families.base import Data
from smss_jax.ssm.panel import Member, Panel, as_cohort
from smss_jax.tracing.outcome import read_raw_data
from smss_jax.tracing.panel.traced import Piece, TracedPanel

_AT_ONCE = 2**23
"""Roughly how many numbers the matrices of one chunk of draws may hold."""


class Ahead(NamedTuple):
    """The numbers of one piece, with a first axis of draws, or of length 1 if all share them."""

    numbers: Numbers
    weights: Values
    """Those of its links, times what the model multiplies a loading by: (draw, link, time, lag)."""


def _ahead(member: Member, numbers: Numbers, times: Values) -> Ahead:
    """Return a member's numbers at these times, for one draw."""
    system, weights = member.system, np.zeros((0, len(times), 1))
    if member.links:
        gains = [
            np.ones(len(times)) if link.part is None else system.matrices.gains[link.part][times]
            for link in member.links
        ]
        weights = member.weights[:, times] * namespace(gains).stack(gains)[..., None]
    return Ahead(numbers, weights)


class _Run(NamedTuple):
    """Alike pieces with the same origin, whose numbers change by draw and are found together."""

    positions: np.ndarray
    """Their places in their cohort."""
    data: Data
    times: np.ndarray
    rows: np.ndarray | None
    """Their `data_rows`, if they are series whose data depends on the model's own sites."""


def _cohorts(panel: Panel) -> list[Member]:
    """Return the cohorts, and then each shared component as a cohort of one."""
    return [*panel.cohorts, *map(as_cohort, panel.shared)]


def _at_draw(shared: tuple, coordinates: Array, unknowns: dict) -> tuple[dict, list]:
    """Return the numbers of each run, and any correlations of the noise, at one draw."""
    panel, own, sizes, runs, correlations = shared
    by_row = sizes and sizes(coordinates)
    cohorts, found = _cohorts(own(coordinates)[0] if own else panel), {}
    for key, run in runs.items():

        def one(member: Member, data: Data, sites: dict, times: Array = run.times) -> Ahead:
            return _ahead(member, numbers_at_draw((member.system, data, times), sites), times)

        data = run.data
        if run.rows is not None:
            data = Data(data.values, *(jnp.asarray(x)[run.rows] for x in by_row[1:]))
        found[key] = jax.vmap(one)(cohorts[key[0]].at(run.positions), data, unknowns[key])
    return found, [correlation(coordinates)[times] for correlation, times in correlations]


def _members(traced: TracedPanel, panel: Panel) -> list[Member]:
    """Return the series and then the shared components of a panel, each under its own names."""
    traced = traced._replace(panel=jax.device_get(panel))
    every = [*map(traced.member, range(len(traced.series))), *traced.panel.shared]
    return [
        replace(member, system=replace(member.system, layout=piece.traced.layout))
        for member, piece in zip(every, pieces(traced), strict=True)
    ]


def pieces(traced: TracedPanel) -> tuple[Piece, ...]:
    """Return the series and then the shared components."""
    return (*traced.series, *traced.shared)


def _at_coordinates(traced: TracedPanel, coordinates: np.ndarray) -> list[Member]:
    """Return the `_members` at one draw of the model's own sites."""
    return _members(traced, traced.own.panel(coordinates)[0] if traced.own else traced.panel)


def _check_form(past: TracedPanel, longer: TracedPanel) -> None:
    """Refuse a longer model that has other series or other sites of its own."""
    if [each.name for each in pieces(past)] != [each.name for each in pieces(longer)]:
        raise ValueError("When the model runs for more times, it has other series or components.")
    before, now = (dict(each.own.shapes) if each.own else {} for each in (past, longer))
    if grown := sorted(name for name in before | now if before.get(name) != now.get(name)):
        raise ValueError(
            f"The sites {grown} grow with time, so a model of several series cannot carry them "
            "into the future. Write them as components, such as smss.level."
        )


def _check_past(piece: Piece, past: Member, longer: Member, data: Data) -> None:
    """Refuse a piece whose past changes in the longer model, or whose future is not finite."""
    n = past.layout.length
    try:
        check_continued(past.system, longer.system, data)
        if past.links and not np.allclose(past.weights, longer.weights[:, :n], 1e-9, 1e-12):
            raise ValueError(
                "When the model runs for more times, the past weights of its shared components "
                "change. Compute means and the like outside the model, and pass them."
            )
    except ValueError as error:
        raise ValueError(f"{piece.name!r}: {error}") from None


class FutureNumbers:
    """The numbers of the pieces of a longer panel after their origins: series first."""

    def __init__(self, past: TracedPanel, longer: TracedPanel, first: np.ndarray) -> None:
        """Check the longer panel against the past one, at the `first` draw of the coordinates."""
        _check_form(past, longer)
        self._longer, every = longer, pieces(longer)
        self.members, before = _at_coordinates(longer, first), _at_coordinates(past, first)
        self.times = [
            np.arange(old.layout.length, new.layout.length)
            for old, new in zip(before, self.members, strict=True)
        ]
        data = [read_raw_data(each.traced.layout.outcome, each.traced.record) for each in every]
        data = jax.device_get(data)
        for each in zip(every, before, self.members, data, strict=True):
            _check_past(*each)
        self._steady = [
            jax.tree.map(
                lambda x: np.asarray(x)[None],
                _ahead(member, numbers_at(member.system, own, times), times),
            )
            for member, own, times in zip(self.members, data, self.times, strict=True)
        ]
        count = len(longer.panel.cohorts)
        self._sizes = sizes_by_row(longer) if longer.own else None
        places = [*longer.places, *((count + k, 0) for k in range(len(longer.shared)))]
        self._numbers: dict[tuple[int, int], list[int]] = {}
        for number, (member, times) in enumerate(zip(self.members, self.times, strict=True)):
            if len(times) and (longer.own or member.layout.unknowns):
                self._numbers.setdefault((places[number][0], int(times[0])), []).append(number)
        self._runs = {
            key: _Run(
                np.array([places[k][1] for k in own]),
                jax.tree.map(lambda *each: np.stack(each), *(data[k] for k in own)),
                self.times[own[0]],
                np.stack([data_rows(every[k]) for k in own])
                if longer.own and key[0] < count
                else None,
            )
            for key, own in self._numbers.items()
        }

    def chunk(self, most: int) -> int:
        """Return for how many draws to ask at once, up to `most`."""
        moving = [self._steady[k] for own in self._numbers.values() for k in own]
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(moving))
        return int(np.clip(_AT_ONCE // max(size, 1), 1, most))

    def _unknowns(self, key: tuple[int, int], sites: Sequence[Mapping], rows: np.ndarray) -> dict:
        """Return the draws of a run's unknown dynamics, under the names that its cohort has."""
        panel, own = self._longer.panel, self._numbers[key]
        names = [[each.site for each in self.members[k].layout.unknowns] for k in own]
        return {
            unknown.site: np.stack(
                [sites[k][each[place]][rows] for k, each in zip(own, names, strict=True)], 1
            )
            for place, unknown in enumerate((*panel.cohorts, *panel.shared)[key[0]].layout.unknowns)
        }

    def _inputs(
        self, coordinates: np.ndarray, sites: Sequence[Mapping], rows: np.ndarray, at: np.ndarray
    ) -> tuple:
        """Return the arguments of `_at_draw` at the draws `rows[at]`."""
        return coordinates[rows[at]], {k: self._unknowns(k, sites, rows[at]) for k in self._runs}

    def at(
        self, coordinates: np.ndarray, sites: Sequence[Mapping], rows: np.ndarray, batch: int
    ) -> tuple[list[Ahead], list[np.ndarray]]:
        """Return each piece's numbers at some draws, and the correlations of any noises.

        `coordinates` and each piece's `sites` have all draws along a first axis.
        """
        longer, found = self._longer, list(self._steady)
        if not (self._runs or longer.correlated):
            return found, []
        correlations = [(x.correlation, self.times[x.series[0]]) for x in longer.correlated]
        fixed: Any = (None, longer.own.panel) if longer.own else (longer.panel, None)
        inputs = partial(self._inputs, coordinates, sites, rows)
        shared = (*fixed, self._sizes, self._runs, correlations)
        moving, matrices = in_batches(_at_draw, shared, inputs, len(rows), batch=batch)
        for key, own in self._numbers.items():
            for position, number in enumerate(own):
                found[number] = jax.tree.map(lambda x, at=position: x[:, at], moving[key])
        return found, matrices
