"""Carry each draw's last states into the future, by the matrices of the model at a greater length.

The states move in NumPy, so a forecast compiles nothing unless those matrices depend on the draw.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from smss_jax._jax.arrays import Values
from smss_jax._jax.batches import in_batches
from smss_jax.model.families.base import Data
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.labelling import Job
from smss_jax.posterior.predictive import Predictive, at_draws
from smss_jax.ssm.system import Problem
from smss_jax.ssm.unknowns import at_unknowns, unconstrain
from smss_jax.tracing.reader import Reading, extract, raw_data
from smss_jax.tracing.recording import Call

CHUNK = 1000
"""Draws whose matrices are held at once."""


class _System(NamedTuple):
    """A problem's numbers over some times."""

    offset: Values
    logits: Values
    design: Values
    loadings: Values
    transition: Values
    shocks: Values
    scale_map: Values
    size: Values
    shape: Values


def _system(problem: Problem, data: Data, times: slice) -> _System:
    moves = (x.values if x.by_time is None else x.values[times] for x in problem.dynamics[:2])
    logits = problem.offset[:, None] if problem.offsets is None else problem.offsets
    each = problem.offset, logits, problem.design, problem.loadings
    sizes = data.size[times], data.shape[times]
    return _System._make((*(x[times] for x in each), *moves, problem.scale_map.values, *sizes))


def _at_draw(call: Call | None, steps: int, shared: tuple, sites: Mapping) -> _System:
    (problem, data), layout = shared, shared[0].layout
    if call:
        foreign = {name: sites[name] for name in layout.foreign}
        problem, data = extract(layout, call, foreign), raw_data(layout, call, foreign)
    problem = at_unknowns(problem, unconstrain(problem, np.zeros(layout.num_unknowns), sites))
    return _system(problem, data, slice(-steps, None))


_without_call = cache(partial(partial, _at_draw, None))


def _longer(past: Problem, call: Call, foreign: Mapping, steps: int) -> tuple[Problem, Data]:
    """The problem with `steps` more times, checked to be the same over the past."""
    n, layout = past.layout.length, replace(past.layout, length=past.layout.length + steps)
    advice = (
        f"The model must take the series and every array that depends on time as arguments, and "
        f"its length from them or from an argument, so that it can run for {layout.length} times"
    )
    try:
        with np.errstate(all="ignore"):
            problem, data = extract(layout, call, foreign), raw_data(layout, call, foreign)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{advice}. It failed with: {error}") from error
    if len(data.values) != layout.length:
        raise ValueError(f"{advice}, but it still has {len(data.values)}.")
    before, now = (
        _system(each, each.data, slice(n))._asdict() | {"values": each.data.values[:n]}
        for each in (past, problem)
    )
    for name, old in before.items():
        rounding = 1e-12 * np.abs(old).max(initial=0)
        if np.shape(old) != np.shape(now[name]) or not np.allclose(old, now[name], 1e-9, rounding):
            raise ValueError(
                f"When the model runs for more times, its past numbers change ({name}), so the "
                "draws do not fit it. Compute means and the like outside the model, and pass them."
            )
    for name, values in _system(problem, data, slice(n, None))._asdict().items():
        if not np.isfinite(values).all():
            raise ValueError(
                f"The model's future {name} is not finite. Give future values of all that it "
                "uses; lags of the series itself are unknown, so use smss.autoregressive."
            )
    return problem, data


def _side_by_side(arrays: list[tuple[np.ndarray, int]], count: int) -> np.ndarray:
    """Each array widened to its size, since the draws leave out a system's padding."""
    flat = [(values.reshape(count, -1), size) for values, size in arrays]
    return np.hstack(
        [np.zeros((count, 0)), *(np.pad(x, ((0, 0), (0, k - x.shape[1]))) for x, k in flat)]
    )


def _move(system: _System, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With the axes (draw, time, state). The system has a first axis of draws, or of length 1."""

    def times(matrix: np.ndarray, time: int, vectors: np.ndarray) -> np.ndarray:
        matrix = matrix[:, time] if matrix.ndim == 4 else matrix
        return vectors @ matrix[0].T if len(matrix) == 1 else (matrix @ vectors[..., None])[..., 0]

    path = []
    for time in range(system.offset.shape[1]):
        pushes = rng.standard_normal((len(states), system.shocks.shape[-1]))
        states = times(system.transition, time, states) + times(system.shocks, time, pushes)
        path.append(states)
    return np.stack(path, axis=1)


def _volatility(
    problem: Problem, sites: Mapping, ends: Mapping, steps: int, rng: np.random.Generator
) -> np.ndarray | None:
    if (part := problem.layout.volatility) is None:
        return None
    own = {
        each.parameter: sites[each.site] for each in problem.layout.hypers if each.part == part.name
    }
    settings, state, path = problem.volatility_settings | own, ends[part.name][:, 0], []
    for _ in range(steps):
        state = settings["persistence"] * state + rng.standard_normal(len(state))
        path.append(np.exp((settings["mean"] + settings["scale"] * state) / 2))
    return np.stack(path, axis=1)


def _picked(sites: Mapping[str, np.ndarray], rows: np.ndarray, at: np.ndarray) -> tuple:
    return ({name: values[rows[at]] for name, values in sites.items()},)


def _predictor(
    shared: tuple[Problem, Data],
    call: Call,
    sites: Mapping[str, np.ndarray],
    ends: Mapping[str, np.ndarray],
    steps: int,
    rng: np.random.Generator,
    with_states: bool,
) -> list[np.ndarray]:
    """At each draw: the predictor, all logits but for it, the size, the shape and the states."""
    layout, count, found = shared[0].layout, len(next(iter(sites.values()))), []
    coefficients = _side_by_side([(sites[g.site], g.columns.size) for g in layout.groups], count)
    parts = [part for part in layout.parts if part.states.size]
    last = _side_by_side([(ends[part.name], part.states.size) for part in parts], count)
    moving = {name: sites[name] for name in (*layout.foreign, *(u.site for u in layout.unknowns))}
    function = partial(_at_draw, call, steps) if layout.foreign else _without_call(steps)
    system = _System(*(np.asarray(x)[None] for x in _system(*shared, slice(-steps, None))))
    for rows in np.array_split(np.arange(count), -(-count // CHUNK)):
        if moving:
            system = in_batches(function, shared, partial(_picked, moving, rows), len(rows))
        initial, scales = np.split(coefficients[rows, :, None], [layout.num_initial], axis=1)
        states = _move(system, last[rows], rng)
        eta = system.design @ initial + (system.loadings * states) @ (system.scale_map @ scales)
        rest = system.logits, system.size, system.shape, states[..., : None if with_states else 0]
        each = (np.broadcast_to(x, (len(rows), *x.shape[1:])).copy() for x in rest)
        found.append([system.offset + eta[..., 0], *each])
    return list(map(np.concatenate, zip(*found, strict=True)))


def project(
    draws: Draws,
    reading: Reading,
    longer: Job,
    steps: int,
    rng: np.random.Generator,
    stride: int,
    with_states: bool,
) -> Predictive:
    """The next `steps` times, at every `stride`-th draw."""
    lead = draws.stats["acceptance_rate"][:, ::stride].shape
    sites, ends = (
        {name: np.concatenate(values[:, ::stride]) for name, values in each.items()}
        for each in (draws.parameters, draws.ends)
    )
    with jax.enable_x64(True):
        both = [_longer(each, longer.call, reading.foreign, steps) for each in reading.problems]
    found = [_predictor(each, longer.call, sites, ends, steps, rng, with_states) for each in both]
    eta, logits, size, shape, _ = (x.reshape(*lead, *x.shape[1:]) for x in found[0])
    states: dict[str, np.ndarray] = {}
    for layout, own in zip(reading.layouts, found, strict=True):
        if layout.outcome.category is not None:
            logits[..., layout.outcome.category], eta = own[0].reshape(*lead, steps), logits
        every = own[-1].reshape(*lead, *own[-1].shape[1:])
        states |= {part.name: every[..., part.states.at] for part in layout.parts}
    if not np.isfinite(eta).all():
        raise FloatingPointError(
            "The forecast is not finite: the model explodes. Ask for fewer steps."
        )
    volatility = _volatility(both[0][0], sites, ends, steps, rng)
    volatility = None if volatility is None else volatility.reshape(*lead, steps)
    data = at_draws(draws, stride, volatility, Data(None, size, shape))
    assert longer.index is not None
    return Predictive(draws, longer.index[-steps:], eta, *data[1:], states)
