"""The unknowns of a state space system, and the paths that follow from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, dot, fusible
from smss_jax.gaussian.regression import eliminate
from smss_jax.model.families.base import Data
from smss_jax.ssm.layout import Layout
from smss_jax.ssm.system import StateSpace
from smss_jax.ssm.unknowns import at_hypers, at_unknowns


class Events(NamedTuple):
    """The outliers and breaks of one draw, in slots of which the last are empty."""

    candidates: Values
    """The time and kind of each, as `gaussian.event_shapes` numbers them."""
    sizes: Values
    effect: Values
    """What they add to the linear predictor at each time."""

    @property
    def count(self) -> Array:  # type: ignore[override]
        return fusible.sum(jnp.asarray(self.candidates >= 0, int))


class OutlierDraw(NamedTuple):
    """The outliers of one draw. Each field has a first axis of components, and a site in each."""

    present: Values
    rates: Values
    shares: Values
    """Those of the classes of size."""
    effects: Values
    """The contribution at each time, before the model multiplies it by anything."""


class Parameters(NamedTuple):
    """All that a posterior is over, for one linear predictor, in the order of its layout."""

    coefficients: Values
    included: Values
    """The indicator of each block."""
    states: Values
    """The non-centred states at times 0 to T."""
    sigma: Values
    noise_rate: Values
    """The rate C0 of the noise's prior."""
    dispersion: Values
    """The site behind the family's dispersion."""
    pool_rates: Values
    unknowns: Values
    """The unconstrained parameters of the components' dynamics."""
    hypers: Values
    """The unconstrained hyperparameters."""
    volatility: Values
    """The non-centred process of the log variance at times 0 to T; empty if there is none."""
    events: Any = None
    """The `Events`, in a model with breaks."""
    outliers: Any = None
    """The `OutlierDraw`, in a model with outliers."""


def split_coefficients(params: Parameters, system: StateSpace) -> list[Array]:
    """Split the coefficients into the initial values and the scales."""
    return jnp.split(params.coefficients, [system.layout.num_initial])


def signal(params: Parameters, system: StateSpace) -> Array:
    """Return the sum of the components at each time: the linear predictor less its offset."""
    initial, scales = split_coefficients(params, system)
    varying = system.matrices.scaled(scales) * params.states[1:]
    return dot(initial, system.matrices.design.T) + fusible.sum(varying, 1)


def innovations(params: Parameters, system: StateSpace) -> Array:
    """Return the innovations u_t that drive the states, at times 1 to T."""
    expected = system.matrices.dynamics.transition.each_times(params.states[:-1])
    return system.matrices.readout.each_times(params.states[1:] - expected)


def predictor(params: Parameters, system: StateSpace) -> Array:
    """Return the linear predictor eta_t, which is the offset plus the `signal`."""
    return system.data.offset + signal(params, system)


def log_variances(params: Parameters, system: StateSpace) -> Array:
    """Return a volatility's h_t = mean + scale x_t, for a system `at_parameters`."""
    settings = system.volatility_settings
    return settings["mean"] + settings["scale"] * params.volatility[1:]


def shifted(system: StateSpace, change: Array) -> StateSpace:
    """Return the system with more in its offset, and so less in its response."""
    response = jnp.where(system.seen, system.data.response - change, 0)
    return system.with_data(offset=system.data.offset + change, response=response)


def given_outliers(system: StateSpace, params: Parameters) -> StateSpace:
    """Return the system with the effect of any outliers in `params` in its offset."""
    if not system.layout.outliers:
        return system
    pairs = zip(system.outlier_gains, params.outliers.effects, strict=True)
    effect = sum(gain * effects for gain, effects in pairs)
    return shifted(system, effect - system.data.outliers).with_data(outliers=effect)


def at_parameters(system: StateSpace, params: Parameters) -> StateSpace:
    """Return the system at the dynamics, hyperparameters, events and volatility in `params`."""
    system = at_hypers(at_unknowns(system, params.unknowns), params.hypers)
    if system.layout.breaks:
        effect = params.events.effect
        system = shifted(system, effect - system.data.events).with_data(events=effect)
    system = given_outliers(system, params)
    if not system.layout.volatility:
        return system
    weights = system.data.steady_weights * jnp.exp(-log_variances(params, system))
    return system.with_data(weights=weights)


def noise_level(params: Parameters, system: StateSpace) -> Array:
    """Return sigma, or under a volatility the path exp(h_t / 2)."""
    return jnp.exp(log_variances(params, system) / 2) if system.layout.volatility else params.sigma


def current_data(params: Parameters, system: StateSpace) -> Data:
    """Return the observations, with the noise and the dispersion in `params`."""
    (values, size, dispersion), site = system.data.observed, system.layout.dispersion
    dispersion = dispersion * params.dispersion ** site[1] if site else dispersion
    return Data(values, size * noise_level(params, system), dispersion)


def _random_states(layout: Layout) -> np.ndarray:
    """Return the positions of the states that are random at time 0."""
    return np.flatnonzero([stop > first for first, stop in layout.patterns.start])


def normal_counts(layout: Layout) -> np.ndarray:
    """Count for each scale the standard normals in its state process, the start included."""
    of_states, of_shocks, of_scales = layout.clusters
    starts = (of_states[_random_states(layout), None] == of_scales).sum(0)
    return layout.length * (of_shocks[:, None] == of_scales).sum(0) + starts


def path_squares(params: Parameters, system: StateSpace) -> Array:
    """Return for each scale the sum of squares of the standard normals in its state process."""
    of_states, of_shocks, of_scales = system.layout.clusters
    members = jnp.asarray(of_shocks[:, None] == of_scales, float)
    squares = dot(fusible.sum(innovations(params, system) ** 2), members)
    if len(random := _random_states(system.layout)):
        origin = params.states[0, random]
        covariance = system.matrices.dynamics.start.gram()[random][:, random]
        bordered = jnp.vstack([jnp.column_stack([covariance, origin]), jnp.append(origin, 0)])
        rows, own = eliminate(bordered, len(random)).rows, of_states[random, None] == of_scales
        squares += dot(rows[:, -1] ** 2 / jnp.diagonal(rows), jnp.asarray(own, float))
    return squares
