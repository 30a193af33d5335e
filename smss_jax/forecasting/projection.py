"""The one way to forecast: carry each draw's states forwards from the origin.

The states move in NumPy, so a forecast compiles nothing unless the matrices depend on the draw.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax import Values, is_traced
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax.forecasting.continuation import continued_sites
from smss_jax.forecasting.events import event_effects
from smss_jax.forecasting.future import (
    VOLATILITY_SETTINGS,
    Numbers,
    identified_coefficients,
    longer_run,
    longer_system,
    numbers_at,
    numbers_at_draw,
)
from smss_jax.forecasting.horizon import CHUNK, check_horizon
from smss_jax.forecasting.outliers import outlier_effects
from smss_jax.forecasting.planned import with_planned
from smss_jax.gaussian.recursion import run_states
from smss_jax.inference.model import Model
from smss_jax.model.families.base import Data
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.predictive import Predictive, at_draws
from smss_jax.specification.job import Job
from smss_jax.specification.own_model import check_clock
from smss_jax.specification.window import Window
from smss_jax.ssm import Layout, StateSpace
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.outcome import read_raw_data
from smss_jax.tracing.recording import TRACING_LOCK, Call


def _side_by_side(arrays: list[tuple[np.ndarray, int]], count: int) -> np.ndarray:
    """Join arrays of `count` draws as columns, each widened with zeros to its size.

    The draws leave out a system's padding, which its matrices have.
    """
    flat = [(values.reshape(count, -1), size) for values, size in arrays]
    return np.hstack(
        [np.zeros((count, 0)), *(np.pad(x, ((0, 0), (0, k - x.shape[1]))) for x, k in flat)]
    )


def _move(numbers: Numbers, states: Values, normals: Values) -> Values:
    """Return the future states, with the axes (draw, time, state).

    The numbers have a first axis of draws, or of length 1 if all draws share them.
    """
    steps, matrices = len(normals), (numbers.transition, numbers.shocks)
    if len(numbers.offset) == 1:
        return run_states(matrices[0][0], matrices[1][0], states.T, normals.mT).transpose(2, 0, 1)
    if is_traced(normals):
        # Compiled code would hold a copy of each draw's matrices for every step.
        return jax.vmap(run_states, (0, 0, 0, 1))(*matrices, states, normals)
    moves, loads = (
        x.swapaxes(0, 1) if x.ndim == 4 else np.broadcast_to(x, (steps, *x.shape)) for x in matrices
    )
    return run_states(moves, loads, states[..., None], normals[..., None])[..., 0].swapaxes(0, 1)


def future_volatility(
    layout: Layout,
    given: Values,
    sites: Mapping,
    ends: Mapping,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the future standard deviations exp(h_t / 2), with the axes (draw, time).

    `given` is `Numbers.volatility` by draw. It serves for the parameters that are no `sites`.
    """
    part = layout.volatility
    assert part
    hypers = {h.parameter: sites[h.site] for h in layout.hypers if h.part == part.name}
    settings = dict(zip(VOLATILITY_SETTINGS, given.T, strict=True)) | hypers
    origin = ends[part.name][..., None]
    normals = rng.standard_normal((steps, *origin.shape))
    moves = np.broadcast_to(np.reshape(settings["persistence"], (-1, 1, 1)), normals.shape)
    path = run_states(moves, np.ones((1, 1)), origin, normals)[..., 0, 0]
    return np.exp((settings["mean"] + settings["scale"] * path) / 2).T


def _picked(sites: Mapping[str, np.ndarray], rows: np.ndarray, at: np.ndarray) -> tuple:
    """Return the sites at the draws `rows[at]`, as the arguments of one batch."""
    return ({name: values[rows[at]] for name, values in sites.items()},)


class Origin(NamedTuple):
    """What draws bring to a forecast, along a first axis and in the order of a layout."""

    coefficients: np.ndarray
    states: np.ndarray
    events: Mapping[str, np.ndarray]
    """The sites of the places and the sizes of any events, and those of any outliers."""

    @classmethod
    def of(cls, layout: Layout, sites: Mapping, ends: Mapping) -> "Origin":
        """Gather it from the draws of the sites and of the last states."""
        count, parts = len(next(iter(sites.values()))), [p for p in layout.parts if p.states.size]
        events = [site for part in layout.outliers for site in OutlierSites.of(part.name)]
        events += layout.breaks.event_sites if layout.breaks else ()
        return cls(
            _side_by_side([(sites[g.site], g.columns.size) for g in layout.groups], count),
            _side_by_side([(ends[part.name], part.states.size) for part in parts], count),
            {name: sites[name] for name in events},
        )

    def at(self, rows: np.ndarray) -> "Origin":
        """Return some of the draws."""
        return jax.tree.map(lambda values: values[rows], self)


def components_ahead(
    now: Numbers, coefficients: Values, states: Values, normals: Values
) -> tuple[Values, Values]:
    """Return the future predictor but for any events, and the states, with (draw, time) first.

    The `normals` drive the states, and have the axes (time, draw, shock).
    """
    count, states = now.design.shape[-1], _move(now, states, normals)
    initial, scales = coefficients[:, :count, None], coefficients[:, count:, None]
    eta = now.design @ initial + (now.loadings * states) @ (now.scale_map @ scales)
    return now.offset + eta[..., 0], states


def carried(
    system: StateSpace,
    now: Numbers,
    origin: Origin,
    times: np.ndarray,
    rng: np.random.Generator,
    together: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictor and the states at the future `times`, each with (draw, time) first.

    Series with the same seed `together` repeat their past episodes at the same times.
    """
    normals = rng.standard_normal((len(times), len(origin.states), now.shocks.shape[-1]))
    eta, states = components_ahead(now, origin.coefficients, origin.states, normals)
    if system.layout.breaks:
        eta += event_effects(system, now.events, origin.events, times, rng, together)
    if system.layout.outliers:
        eta += outlier_effects(system, now.outliers, origin.events, times, rng)
    return eta, states


def check_finite(eta: np.ndarray) -> None:
    """Refuse a forecast of a linear predictor that has overflowed."""
    if not np.isfinite(eta).all():
        raise FloatingPointError(
            "The forecast is not finite: the model explodes. Ask for fewer steps."
        )


def _predictor(
    shared: tuple[StateSpace, Data, np.ndarray],
    call: Call,
    counted: Values,
    sites: Mapping[str, np.ndarray],
    ends: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    with_states: bool,
) -> list[np.ndarray]:
    """Return by draw the predictor, the other logits, size, dispersion, volatility and states."""
    layout, count, found = shared[0].layout, len(next(iter(sites.values()))), []
    origin = Origin.of(layout, sites, ends)
    origin = origin._replace(coefficients=origin.coefficients * counted)
    moving = {k: sites[k] for k in (*layout.user_sites, *(u.site for u in layout.unknowns))}
    function = partial(numbers_at_draw, call=call) if layout.user_sites else numbers_at_draw
    now = Numbers(*(np.asarray(x)[None] for x in numbers_at(*shared)))
    for rows in np.array_split(np.arange(count), -(-count // CHUNK)):
        if moving:
            now = in_batches(function, shared, partial(_picked, moving, rows), len(rows))
        eta, states = carried(shared[0], now, origin.at(rows), shared[2], rng)
        states = states[..., : None if with_states else 0]
        rest = now.logits, now.size, now.dispersion, now.volatility, states
        each = (np.broadcast_to(x, (len(rows), *x.shape[1:])).copy() for x in rest)
        found.append([eta, *each])
    return list(map(np.concatenate, zip(*found, strict=True)))


def flat_draws(draws: Draws, stride: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return every `stride`-th draw of the sites and of the last states, along one axis."""
    sites, ends = (
        {name: np.concatenate(values[:, ::stride]) for name, values in each.items()}
        for each in (draws.parameters, draws.ends)
    )
    return sites, ends


def repeated(draws: Draws, times: int) -> Draws:
    """Return each draw so many times in a row, for `project` to give it as many futures."""
    parameters, ends = jax.tree.map(lambda x: x.repeat(times, 1), (draws.parameters, draws.ends))
    return replace(draws, parameters=parameters, ends=ends)


def _covering(
    model: Model, steps: int, future: Mapping[str, Any], sites: dict, rng: np.random.Generator
) -> tuple[Job, list[tuple], dict[str, np.ndarray]]:
    """Return a job whose times cover the forecast, its systems with their data, and its sites."""
    job, traced = model.job, model.as_written
    with TRACING_LOCK, computing():
        if model.origin < traced.layout.length:
            data = (read_raw_data(each.outcome, traced.record) for each in traced.layouts)
            return (
                replace(job, call=traced.call),
                list(zip(traced.systems, data, strict=True)),
                sites,
            )
        longer = model.request.job(Window(steps, future, traced=traced))
        call = longer.call._replace(normal=traced.call.normal, compiled=traced.call.compiled)
        systems, own = traced.systems, {}
        if names := traced.layout.user_sites:
            # A draw shows any change of the past that sites at zero would hide.
            first = {name: sites[name][0] for name in names}
            systems = tuple(extract(layout, traced.call, first) for layout in traced.layouts)
            with longer_run(traced.layout.length + steps):
                own = continued_sites(traced.layout, call, sites, rng)
        first = {name: values[0] for name, values in own.items()}
        both = [longer_system(each, call, first, steps, bool(job.plain)) for each in systems]
    if job.index is None:
        check_clock(longer.call, longer.index, first, model.request.calendar)
    return replace(longer, call=call), both, sites | own


def project(
    model: Model,
    draws: Draws,
    steps: int,
    rng: np.random.Generator,
    future: Mapping[str, Any] = {},
    stride: int = 1,
    with_states: bool = False,
    all_terms: bool = False,
) -> Predictive:
    """Forecast the `steps` times from the model's origin, at every `stride`-th draw.

    A refit's forecast leaves out the terms that act only in the future, unless `all_terms`.
    """
    check_horizon(draws, model.traced, steps, stride)
    sites, ends = flat_draws(draws, stride)
    job, both, sites = _covering(model, int(steps), future, sites, rng)
    times, whole = model.origin + np.arange(steps), all_terms or model.window.hidden is None
    lead = draws.sample_shape[0], -(-draws.sample_shape[1] // stride)
    states, logits = dict[str, np.ndarray](), None
    for system, data in both:
        counted = 1 if whole else identified_coefficients(system)
        found = _predictor((system, data, times), job.call, counted, sites, ends, rng, with_states)
        eta, others, size, dispersion, given, own = (x.reshape(*lead, *x.shape[1:]) for x in found)
        if (category := system.layout.outcome.category) is not None:
            logits = others if logits is None else logits
            logits[..., category], eta = eta, logits
        states |= {part.name: own[..., part.states.at] for part in system.layout.parts}
    eta = with_planned(eta, job.planned, times, draws.observed)
    check_finite(eta)
    volatility = None
    if system.layout.volatility:
        path = future_volatility(system.layout, np.concatenate(given), sites, ends, steps, rng)
        volatility = path.reshape(*lead, steps)
    # In a file of the first release, a noise with an arbitrary prior is one of the own sites. Only
    # the model can tell which, and the file does not hold that.
    data = at_draws(
        replace(draws, noise=system.layout.noise), stride, volatility, Data(None, size, dispersion)
    )
    assert job.index is not None
    return Predictive(
        draws, job.index[times], eta, data.size, data.dispersion, states, *job.closures(times)
    )
