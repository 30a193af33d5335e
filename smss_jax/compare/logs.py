"""The Bayes factor of a model of a series' logs against the same model of its levels.

The two have the same parameters, but for one factor in the units of sigma and the scales. So each
draw of one can be scored under the other, with the states, the initial values and the sizes of
events integrated out, and bridge sampling (Meng and Wong, 1996) gives the ratio of the evidences.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole, is_traced, namespace, special
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.coordinates import Point, log_prior
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.events import MULTIPLE_UNIFORMS, draw_multiples, integrate_events
from smss_jax.ssm.likelihood import centred, linear, measured_from
from smss_jax.ssm.padding import padded_system, resized
from smss_jax.ssm.parameters import current_data, noise_level, predictor, split_coefficients
from smss_jax.ssm.sites import with_sites
from smss_jax.ssm.starting import first_guess
from smss_jax.variates.uniforms import uniforms

Sites = Mapping[str, Values]

BRIDGE_DRAWS = 64
"""Those of each scale that are scored under the other."""

_BATCH = 16

_HALVINGS = 40
"""They find the root of Bennett's equation to 1e-12 of the range of the log ratios."""


class Latent(NamedTuple):
    """What makes a model normal. Each has the same prior on both scales, and no unit."""

    variances: Array
    """The multiples of the initial values' prior variances."""
    precisions: Array
    """The multiples of the observations' precisions, under Student t noise."""
    multiples: Array | None
    """Those of the variances of the events' sizes."""


def _draw_latent(key: Array, params: Parameters, system: StateSpace) -> Latent:
    """Draw the latent variables given the parameters."""
    layout, count = system.layout, system.layout.num_initial
    room = len(params.events.sizes) if layout.breaks else 0
    for_slabs, for_noise, for_events = uniforms(
        key,
        slab_uniforms(layout, count),
        (layout.family.uniforms, layout.length),
        (MULTIPLE_UNIFORMS, room),
    )
    variances = prior_variances(for_slabs, params, system, count) / system.priors.scale**2
    precisions, system = jnp.ones(layout.length), at_parameters(system, params)
    if layout.family.uniforms:
        given = predictor(params, system), current_data(params, system)
        weights = layout.family.augment(for_noise, *given)[0].weights
        precisions = weights * noise_level(params, system) ** 2
    multiples = draw_multiples(for_events, system, params.events) if layout.breaks else None
    return Latent(variances[:count], precisions, multiples)


@compile_whole
def _log_volume(
    system: StateSpace, model: LinearModel, candidates: Array, multiples: Array
) -> Array:
    """Return the model's `log_volume`, with the sizes of any events integrated out too."""
    if not system.layout.breaks:
        return model.marginal().log_volume
    return integrate_events(system, model, candidates, multiples).scores.log_volume


def _log_posterior(params: Parameters, system: StateSpace, latent: Latent, shift: Array) -> Array:
    """Return the log posterior with all sizes times exp(shift), but for terms that have no unit."""
    layout, (initial, scales) = system.layout, split_coefficients(params, system)
    scales, hypers = scales * jnp.exp(shift), params.hypers
    if layout.volatility:
        place = layout.hypers[layout.hyper_place(layout.volatility, "mean") or 0].coordinates.first
        hypers = hypers + 2 * shift * (np.arange(len(hypers)) == place)
    params = params._replace(
        coefficients=jnp.append(initial, scales),
        sigma=params.sigma * jnp.exp(shift * bool(layout.noise)),
        hypers=hypers,
        events=params.events and params.events._replace(effect=jnp.zeros(layout.length)),
    )
    system = at_parameters(system, params)
    model = linear(params, system, latent.variances * system.priors.scale[: len(initial)] ** 2)
    model = model._replace(weights=model.weights * latent.precisions)
    volume = _log_volume(
        system, model, params.events and params.events.candidates, latent.multiples
    )
    constants = jnp.log(jnp.where(system.seen, model.weights, 1)).sum() / 2
    constants -= bool(layout.noise) * system.data.floor / (2 * params.sigma**2)
    logs = jnp.log(jnp.abs(scales)), jnp.log(latent.variances), jnp.log(params.sigma)[None]
    point = Point(*logs, jnp.zeros(int(bool(layout.dispersion))), params.unknowns, hypers)
    return volume + constants + log_prior(system, params.included, point)


def _log_ratio(shared: tuple, key: Array, sites: dict[str, Array]) -> Array:
    """Return by how much the other scale's log posterior exceeds that of the draw's own."""
    first, own, both, shifts = shared
    params = with_sites(first, own, sites)
    latent = _draw_latent(key, params, own)
    # A loop over the two compiles the filter once.
    found = jax.lax.map(lambda at: _log_posterior(params, at[0], latent, at[1]), (both, shifts))
    return found[1] - found[0]


def _log_unit(system: StateSpace, sites: Sites) -> Values:
    """Return the posterior mean log of the joint size of the noise and the scales."""
    layout, xp = system.layout, namespace(dict(sites))
    noise = sites[layout.noise] ** 2 if layout.noise else xp.exp(sites["volatility_mean"])
    scales = (sites[g.site].reshape(len(noise), -1) for g in layout.groups if g.role == "scale")
    return xp.log(noise + sum((each**2).sum(1) for each in scales)).mean() / 2


def _keys(count: int) -> np.ndarray:
    """Return the keys of the latent variables at so many draws."""
    return np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)


def _log_ratios(own: StateSpace, other: StateSpace, sites: Sites, shift: float) -> np.ndarray:
    """Return `_log_ratio` at each draw of the `sites`, which are those of the system `own`."""
    own, other, count = padded_system(own), padded_system(other), len(next(iter(sites.values())))
    paths = {part.states_site for part in own.layout.parts}
    sites = {
        name: resized(values.swapaxes(0, 1), length=own.layout.length).swapaxes(0, 1)
        if name in paths
        else values
        for name, values in sites.items()
    }
    pair = (jax.tree.leaves(centred(each)[0]) for each in (own, other))
    both = jax.tree.unflatten(jax.tree.structure(own), map(np.stack, zip(*pair, strict=True)))
    keys = _keys(count)
    with computing():
        shared = jax.device_put((first_guess(own).params, own, both, np.array([0, shift])))
    return in_batches(
        _log_ratio,
        shared,
        lambda rows: (keys[rows], {name: values[rows] for name, values in sites.items()}),
        count,
        batch=_BATCH,
    )


def bridge(forwards: Values, backwards: Values) -> tuple[Values, Values]:
    """Return log(Z2 / Z1) and its standard error, from log(q2 / q1) at draws of 1 and of 2.

    This is Bennett's (1976) equation. Where the two posteriors do not overlap, the means of the two
    sets bound the answer, and the error is half of their distance. Ratios that are not finite are
    left out, and the answer is NaN if a set has no other.
    """
    xp, expit = namespace(forwards, backwards), special(forwards, backwards).expit
    sets = [xp.where(xp.isfinite(ratios), ratios, np.nan) for ratios in (forwards, backwards)]
    sizes, every = [(~xp.isnan(ratios)).sum() for ratios in sets], xp.concatenate(sets)

    def log_mean(logits: Values, size: Values) -> Values:
        logs = -xp.logaddexp(0, -logits)
        return (top := xp.nanmax(logs)) + xp.log(xp.nansum(xp.exp(logs - top)) / size)

    def halved(_: int, ends: tuple[Values, Values]) -> tuple[Values, Values]:
        middle = (ends[0] + ends[1]) / 2
        below = log_mean(sets[0] - middle, sizes[0]) > log_mean(middle - sets[1], sizes[1])
        return xp.where(below, middle, ends[0]), xp.where(below, ends[1], middle)

    ends = xp.nanmin(every) - 1, xp.nanmax(every) + 1
    with np.errstate(invalid="ignore"):
        if is_traced(every):
            ends = jax.lax.fori_loop(0, _HALVINGS, halved, ends)
        else:
            ends = reduce(lambda ends, step: halved(step, ends), range(_HALVINGS), ends)
    root = xp.where(sizes[0] * sizes[1] > 0, ends[0], np.nan)
    overlap = xp.nansum(expit(every - root) * expit(root - every))
    variance = 1 / xp.maximum(overlap, 1e-300) - 1 / sizes[0] - 1 / sizes[1]
    bound = xp.where(overlap > 1, np.inf, abs(xp.nanmean(sets[1]) - xp.nanmean(sets[0])) / 2)
    return root, xp.minimum(xp.sqrt(xp.maximum(variance, 0)), bound)


def _log_jacobian(logs: StateSpace) -> Values:
    """Return what turns the evidence of a series' logs into that of the series itself.

    A flat prior has the density 1 on the log scale, and so 1 / (the geometric mean of the series)
    on the other.
    """
    total = (logs.data.observed.values * logs.seen).sum()
    return total * (logs.layout.traits.improper.sum() / logs.data.num_observed - 1)


def log_bayes_factor(
    levels: StateSpace, logs: StateSpace, at_levels: Sites, at_logs: Sites
) -> tuple[float, float]:
    """Return the log Bayes factor of logs against levels, and its standard error."""
    shift = _log_unit(logs, at_logs) - _log_unit(levels, at_levels)
    both = _log_ratios(levels, logs, at_levels, shift), -_log_ratios(logs, levels, at_logs, -shift)
    if not all(np.isfinite(ratios).any() for ratios in both):
        raise FloatingPointError("The two scales cannot be compared. Give log=True or log=False.")
    log_factor, error = bridge(*both)
    return float(log_factor + _log_jacobian(logs)), float(error)


def traced_log_bayes_factor(
    systems: tuple[StateSpace, StateSpace],
    starts: tuple[Parameters, Parameters],
    sites: tuple[Sites, Sites],
    first_is_logs: Array,
    over_draws: Callable,
) -> tuple[Array, Array]:
    """Return the log Bayes factor of the second scale against the first, in compiled code.

    `starts` are the parameters of any draw of each, and `over_draws` maps as `lax.map` does.
    """
    shift = _log_unit(systems[1], sites[1]) - _log_unit(systems[0], sites[0])
    own, draws = (jax.tree.map(lambda *x: jnp.stack(x), *pair) for pair in (systems, sites))
    moved = jax.vmap(measured_from)(own, jnp.stack([start.coefficients for start in starts]))
    keys = _keys(len(next(iter(sites[0].values()))))

    # A loop over the two directions compiles the filter once.
    def ratios(source: Array) -> Array:
        system, at_draws = jax.tree.map(lambda x: x[source], (own, draws))
        both = jax.tree.map(lambda x: x[source ^ np.arange(2)], moved)
        shared = starts[0], system, both, np.arange(2) * (1 - 2 * source) * shift
        return over_draws(lambda row: _log_ratio(shared, *row), (keys, at_draws))

    forwards, backwards = jax.lax.map(ratios, np.arange(2))
    log_factor, error = bridge(forwards, -backwards)
    jacobians = -_log_jacobian(systems[0]), _log_jacobian(systems[1])
    return log_factor + jnp.where(first_is_logs, *jacobians), error
