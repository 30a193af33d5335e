"""Joint forecasts of several series: each draw's shared paths move on once, for all of them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax.devices import computing
from smss_jax.forecasting.horizon import CHUNK, check_horizon, check_steps
from smss_jax.forecasting.panel_numbers import Ahead, FutureNumbers
from smss_jax.forecasting.planned import with_planned
from smss_jax.forecasting.projection import (
    Origin,
    carried,
    check_finite,
    flat_draws,
    future_volatility,
)
from smss_jax.inference.panel import PanelModel
from smss_jax.model.families.base import Data
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_predictive import JointPredictive
from smss_jax.posterior.panel_tables import common_rows, finest_labels
from smss_jax.posterior.predictive import Predictive, at_draws
from smss_jax.specification.job import Job
from smss_jax.ssm.panel import Member
from smss_jax.tracing.panel.traced import NOTHING
from smss_jax.tracing.recording import TRACING_LOCK

_PATHS, _FEWEST_PATHS = 400_000, 2000
"""The draws are thinned to about so many paths of all series together, but no fewer of each."""


class _Carried(NamedTuple):
    """The future of one series, with the axes (draw, time)."""

    eta: np.ndarray
    size: np.ndarray
    dispersion: np.ndarray
    volatility: np.ndarray | None


def _reach(numbers: FutureNumbers, count: int) -> int:
    """Return how many past times of the shared paths the futures of `count` series depend on."""
    if len(numbers.members) == count:
        return 0
    origin, series = (
        numbers.times[count][0],
        zip(numbers.members[:count], numbers.times, strict=False),
    )
    firsts = (
        m.times[own[0]] + 1 - m.weights.shape[-1] for m, own in series if m.links and len(own)
    )
    return int(origin - np.clip(min(firsts, default=origin), 0, origin))


def _stride(draws: PanelDraws, reach: int) -> int:
    """Return the thinning of a forecast. Past shared paths were kept only at their own stride."""
    wanted = max(_PATHS // len(draws.series), _FEWEST_PATHS)
    unit = max(each.contributions.stride for each in draws.shared.values()) if reach else 1
    return unit * max(int(np.prod(draws.sample_shape)) // (wanted * unit), 1)


def _recent(shared: Draws, stride: int, reach: int) -> np.ndarray:
    """Return the last values of a shared path at every `stride`-th draw, as (draw, time)."""
    if not reach:
        chains, count = shared.sample_shape
        return np.zeros((chains * -(-count // stride), 0))
    every = stride // shared.contributions.stride
    return np.concatenate(shared.effects["signal"][:, ::every, -reach:])


def _linked(
    member: Member, now: Ahead, origin: Origin, ends: np.ndarray, paths: Sequence[np.ndarray]
) -> np.ndarray | float:
    """Return what the shared `paths` add to a series, whose times have their `ends` in them."""
    places, found = np.maximum(ends[:, None] - np.arange(now.weights.shape[-1]), 0), 0.0
    for place, link in enumerate(member.links):
        reached = (now.weights[:, place] * paths[link.source][:, places]).sum(-1)
        loading = 1 if link.part is None else origin.coefficients[:, [member.column(link)]]
        found = found + loading * reached
    return found


def _carry(
    numbers: FutureNumbers, draws: PanelDraws, stride: int, reach: int, rng: np.random.Generator
) -> tuple[list[_Carried], list[np.ndarray]]:
    """Return the future of each series, and the correlations of any noises, by draw."""
    count, members, times = len(draws.series), numbers.members, numbers.times
    every = [*draws.series.values(), *draws.shared.values()]
    sites, ends = zip(*(flat_draws(each, stride) for each in every), strict=True)
    coordinates = np.concatenate(draws.coordinates[:, ::stride])
    nothing = {f"{NOTHING}_initial": np.zeros(len(coordinates))}
    origins = [
        Origin.of(member.layout, own | nothing, last)
        for member, own, last in zip(members, sites, ends, strict=True)
    ]
    recent = [_recent(each, stride, reach) for each in draws.shared.values()]
    coupled, chunk = [name in draws.event_series for name in draws.series], numbers.chunk(CHUNK)

    def own_part(
        number: int, now: Ahead, origin: Origin, together: int | None = None
    ) -> np.ndarray:
        member, coefficients = members[number], origin.coefficients.copy()
        # The design of a loading only stands in for the shared path.
        coefficients[:, [member.column(x) for x in member.links if x.part is not None]] = 0
        origin = origin._replace(coefficients=coefficients)
        return carried(member.system, now.numbers, origin, times[number], rng, together)[0]

    def series(number: int, now: Ahead, rows: np.ndarray, paths: list, seed: int) -> _Carried:
        member, own, origin = members[number], times[number], origins[number].at(rows)
        if not len(own):
            return _Carried._make([np.zeros((len(rows), 0))] * 4)
        eta = own_part(number, now, origin, seed if coupled[number] else None)
        if member.links:
            eta += _linked(member, now, origin, member.times[own] - times[count][0] + reach, paths)
        volatility = None
        if member.layout.volatility:
            drawn, last = jax.tree.map(lambda values: values[rows], (sites[number], ends[number]))
            given = now.numbers.volatility
            volatility = future_volatility(member.layout, given, drawn, last, len(own), rng)
        ones = np.ones(eta.shape)
        return _Carried(eta, ones * now.numbers.size, ones * now.numbers.dispersion, volatility)

    found = []
    for rows in np.array_split(np.arange(len(coordinates)), -(-len(coordinates) // chunk)):
        now, correlations = numbers.at(coordinates, sites, rows, min(chunk, 200))
        paths = [
            np.hstack([past[rows], own_part(k, now[k], origins[k].at(rows))])
            for k, past in enumerate(recent, count)
        ]
        seed = int(rng.integers(2**32))
        found.append(([series(k, now[k], rows, paths, seed) for k in range(count)], correlations))
    return jax.tree.map(lambda *chunks: np.concatenate(chunks), *found)


def _normals(correlations: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normals with these correlations, which have the series on their last axes."""
    normals = rng.standard_normal(correlations.shape[:-1])
    return (np.linalg.cholesky(correlations) @ normals[..., None])[..., 0]


def _predictive(
    draws: Draws, job: Job, own: _Carried, times: np.ndarray, stride: int
) -> Predictive:
    """Label the future of a series, whose arrays have the axes (chain, draw, time)."""
    assert job.index is not None
    own = own._replace(eta=with_planned(own.eta, job.planned, times, draws.observed))
    check_finite(own.eta)
    data = at_draws(draws, stride, own.volatility, Data(None, own.size, own.dispersion))
    return Predictive(
        draws, job.index[times], own.eta, data.size, data.dispersion, {}, *job.closures(times)
    )


def project_panel(
    model: PanelModel,
    draws: PanelDraws,
    steps: int,
    rng: np.random.Generator,
    future: Mapping[str, Any],
) -> JointPredictive:
    """Forecast all series over the next `steps` times of the shared paths."""
    check_steps(steps)
    names, past = list(draws.series), model.traced
    check_horizon(
        draws.series[names[0]], past.series[0].traced, steps, _stride(draws, 0), len(names)
    )
    longer = model.longer(int(steps), future)
    with TRACING_LOCK, computing():
        numbers = FutureNumbers(past, longer, draws.coordinates[0, 0])
    reach = _reach(numbers, len(names))
    stride = _stride(draws, reach)
    found, correlations = _carry(numbers, draws, stride, reach, rng)
    lead, jobs = draws.coordinates[:, ::stride].shape[:2], model.jobs(longer)
    normals: dict[int, np.ndarray] = {}
    for group, matrices in zip(longer.correlated, correlations, strict=True):
        drawn = _normals(matrices.reshape(*lead, *matrices.shape[1:]), rng)
        normals |= {k: drawn[..., place] for place, k in enumerate(group.series)}
    series, places, noises = {}, {}, dict[Hashable, np.ndarray]()
    for number, (name, piece) in enumerate(zip(names, longer.series, strict=True)):
        times = numbers.times[number]
        own = jax.tree.map(lambda x: x.reshape(*lead, x.shape[1]), found[number])
        whole = _predictive(draws.series[name], jobs[number], own, times, stride)
        # A series in a long table, or one that picks some times of a path, lacks the others.
        kept = np.ones(len(times), bool) if piece.rows is None else piece.rows[times] >= 0
        series[name], places[name] = whole if kept.all() else whole.at(kept), times[kept]
        noises |= {name: normals[number][..., kept]} if number in normals else {}
    clocks = [member.times for member in numbers.members[: len(names)]]
    labels = finest_labels([job.index for job in jobs[: len(names)]], clocks)
    ends = [clock[own] for clock, own in zip(clocks, places.values(), strict=True)]
    rows = common_rows([each.index for each in series.values()], ends, labels)
    return JointPredictive(series, places, rows, noises)
