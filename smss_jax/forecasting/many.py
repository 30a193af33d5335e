"""The forecasts of a batch of normal series, made and summarised on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values
from smss_jax._jax.devices import Device
from smss_jax._jax.order import order_statistics
from smss_jax._jax.series import for_each_series
from smss_jax.forecasting.events import Futures, batch_event_effects
from smss_jax.forecasting.future import Numbers, numbers_at
from smss_jax.forecasting.outliers import Past, SpellsAhead, future_outliers
from smss_jax.forecasting.pooling import FEWEST_PATHS
from smss_jax.forecasting.projection import components_ahead
from smss_jax.inference.many import Posterior, evenly
from smss_jax.model.transform import Transform
from smss_jax.posterior.heavy_tails import dominated, dominated_on_a_side
from smss_jax.posterior.natural import tails
from smss_jax.posterior.predictive import capped_mean, linear_mean
from smss_jax.specification.options import Options
from smss_jax.ssm.unknowns import at_unknowns
from smss_jax.variates.stream import Stream


class Ahead(NamedTuple):
    """What a forecast needs beyond the system, whose future times are gaps."""

    noise: Values
    """Each step's, as a multiple of sigma."""
    spells: tuple[SpellsAhead, ...]
    """Those of each component of outliers."""


class Paths(NamedTuple):
    """Future values on the scale that was fitted."""

    values: Values
    """With the axes (path, step)."""
    mean: Values
    """That of the predictor, which has none of the noise's Monte Carlo error."""


class Forecast(NamedTuple):
    """The figures of each step, in the user's units."""

    mean: Values
    median: Values
    lower: Values
    upper: Values
    dominated: Values
    """Whether a few draws dominate the mean."""
    finite: Values
    """Whether the paths stayed finite, at all steps."""


def num_paths(options: Options, scale_chosen: bool) -> int:
    """Return how many paths a forecast has: one for each draw, or more under `log="auto"`.

    Series that stop at a precision have draws in different numbers, and yet one number of paths.
    It is then twice the effective draws that the precision can ask for, unless that is few.
    """
    count = options.num_chains * options.num_samples
    if options.precision:
        count = min(count, max(FEWEST_PATHS, round(0.5 / options.precision**2)))
    return max(count, FEWEST_PATHS) if scale_chosen else count


def _pasts(fit: Posterior, spells: tuple[SpellsAhead, ...], count: int) -> list[Past]:
    """Return what each component of outliers brings to `count` paths of one series."""
    draws, (chains, room) = fit.params.outliers, fit.params.sigma.shape
    chain, draw = evenly(chains, fit.count, count)
    pasts = []
    for number, ahead in enumerate(spells):
        # The long effects are reduced before the draws are repeated.
        sites = (lax.collapse(values[:, :, number], 0, 2) for values in draws[1:])
        pasts.append(Past.of(ahead, fit.origin, *sites))
    return jax.tree.map(lambda values: values[chain * room + draw], pasts)


def _paths(count: int, fit: Posterior, ahead: Ahead, key: Array, events: Array | None) -> Paths:
    """Simulate `count` futures of one series, given what `events` add to each."""
    steps = len(ahead.noise)
    system, params, times = fit.system, fit.spread(count), fit.origin + np.arange(steps)

    def numbers(unknowns: Array) -> Numbers:
        return numbers_at(at_unknowns(system, unknowns), system.data.observed, times)

    now = jax.vmap(numbers)(params.unknowns[: count if system.layout.unknowns else 1])
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    normals = jax.random.normal(key, (steps, count, now.shocks.shape[-1] + 1))
    eta = components_ahead(now, params.coefficients, params.states[:, -1], normals[..., 1:])[0]
    eta = eta if events is None else eta + events
    if ahead.spells:
        pasts, stream = _pasts(fit, ahead.spells, count), Stream(jax.random.fold_in(key, 1))
        eta += future_outliers(system, now.outliers, ahead.spells, pasts, stream)
    return Paths(eta + params.sigma[:, None] * ahead.noise * normals[..., 0].T, eta.mean(0))


def _event_effects(
    fit: Posterior, count: int, steps: int, keys: np.ndarray, which: np.ndarray
) -> np.ndarray | None:
    """Return what any events add to each path, with the axes (series, path, step).

    A draw's episodes, past and to come, vary in number. So they are NumPy's work.
    """
    if not fit.system.layout.breaks:
        return None
    rows, model = np.flatnonzero(which), (fit.system.matrices.events, fit.system.priors.events)
    shapes, prior = jax.tree.map(lambda leaf: np.asarray(leaf)[rows % len(leaf)], model)
    (candidates, sizes), origins = fit.events_of(rows), fit.origin[rows]
    at = np.arange(len(rows))[:, None], *evenly(sizes.shape[1], fit.count[rows, None], count)
    times = origins[:, None] + np.arange(steps)
    regressors = np.take_along_axis(shapes.regressors, times[..., None], 1)
    rngs = [np.random.default_rng(key) for key in keys[rows]]
    futures = Futures(shapes, prior, origins, steps, count, rngs)
    effects = np.zeros((len(which), count, steps))
    effects[rows] = batch_event_effects(futures, regressors, candidates[at], sizes[at])
    return effects


def simulate_many(
    fit: Posterior, count: int, ahead: Ahead, keys: np.ndarray, device: Device, which: np.ndarray
) -> Paths:
    """Simulate `count` futures of each of the series `which`, from a key for each."""
    events = _event_effects(fit, count, ahead.noise.shape[1], keys, which)
    return for_each_series(_paths, (count,), device, which, fit, ahead, keys, events)


def _figures(vague: bool, interval: float, paths: Paths, transform: Transform) -> Forecast:
    """Summarise the paths of one series."""
    finite, values = jnp.isfinite(paths.values).all(), transform.inverse(paths.values)
    in_levels = linear_mean(values, paths.mean, transform.nonnegative)
    mean = jnp.where(transform.curved, capped_mean(values), in_levels)
    # Terms on which the sample is silent follow their prior, with a heavy tail on either side.
    otherwise = vague and dominated_on_a_side(values, mean)
    caution = jnp.where(transform.curved, dominated(values, mean), otherwise)
    median, lower, upper = order_statistics(values, [0.5, *tails(interval)], "inverted_cdf")
    return Forecast(mean, median, lower, upper, caution, finite)


def summarise_many(
    paths: Paths,
    transforms: Transform,
    interval: float,
    vague: bool,
    device: Device,
    which: np.ndarray,
) -> Forecast:
    """Return the figures of `Result.forecast` for the series `which`.

    Args:
        paths: On the scale that was fitted.
        transforms: That scale for each series.
        interval: The probability between `lower` and `upper`.
        vague: Whether the sample has no information on some term of the model.
        device: Where to work.
        which: The series that are wanted.
    """
    batch = paths, transforms
    return jax.device_get(for_each_series(_figures, (vague, interval), device, which, *batch))
