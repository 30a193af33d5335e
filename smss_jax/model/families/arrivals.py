"""Improved auxiliary mixture sampling (Fruehwirth-Schnatter, Fruehwirth, Held and Rue, 2009).

A Poisson count y is the number of arrivals in unit time. The time of the last one and the wait
from it to the next are gamma, of shapes y and 1, so their logs are the log rate plus an error that
is nearly a normal mixture. See equations (42) and (43) of the 2010 paper.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from smss_jax._jax import Values, fusible
from smss_jax.model.families.base import Family, Working
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.mixtures import Mixture, nearest_mixture

ARRIVAL_UNIFORMS = 4
ODDS_UNIFORMS = ARRIVAL_UNIFORMS + GAMMA_UNIFORMS


class Arrivals(NamedTuple):
    """Two variables for each time, each with the standardised error slope (centre - eta)."""

    centres: Array
    slopes: Array
    used: Array
    mixture: Mixture


class ByArrivals(Family):
    """A family whose auxiliary variables are `Arrivals`."""

    uniforms: ClassVar[int] = ARRIVAL_UNIFORMS

    def log_error(self, eta: Array, latent: Any) -> Array:
        errors = latent.mixture.log_error(latent.slopes * (latent.centres - eta), latent.slopes**2)
        return fusible.sum(jnp.where(latent.used, errors, 0))


def draw_arrivals(
    uniform: Array, eta: Array, count: Array, sign: Values = 1.0, shift: Values = 0.0
) -> tuple[Working, Arrivals]:
    """Draw the arrival times of a count whose log rate is sign eta + shift: step (d).

    The two merge into one pseudo-observation, which is returned with them.
    """
    shapes = jnp.stack([jnp.ones_like(count), jnp.maximum(count, 1)])
    log_last = jnp.log(uniform[0]) / shapes[1]
    log_before = jnp.where(count > 0, jnp.log(-jnp.expm1(log_last)), 0)
    log_wait = jnp.logaddexp(log_before, jnp.log(-jnp.log(uniform[1])) - sign * eta - shift)
    centres = sign * (jnp.log(shapes) - jnp.stack([log_wait, log_last]) - shift)
    slopes, mixture = sign * jnp.sqrt(shapes), nearest_mixture(shapes)
    means, sds, _ = mixture.draw_component(uniform[2:4], slopes * (centres - eta))
    used = jnp.stack([count >= 0, count > 0])
    weights = jnp.where(used, shapes / sds**2, 0)
    response = fusible.sum(weights * (centres - means / slopes)) / fusible.sum(weights)
    return Working(response, fusible.sum(weights)), Arrivals(centres, slopes, used, mixture)


def log_odds_kernel(log_odds: Array, successes: Array, failures: Array) -> Array:
    """Return the log of p^successes (1 - p)^failures."""
    return -successes * jnp.logaddexp(0, -log_odds) - failures * jnp.logaddexp(0, log_odds)


def _rarer(successes: Array, failures: Array) -> tuple[Array, Array]:
    """Return the sign of the rarer outcome's log odds in terms of eta, and its count."""
    return jnp.where(successes > failures, -1.0, 1.0), jnp.minimum(successes, failures)


def draw_odds_arrivals(
    uniform: Array, eta: Array, successes: Array, failures: Array, shift: Values = 0.0
) -> tuple[Working, Arrivals]:
    """Draw arrival times for the likelihood `log_odds_kernel` at the log odds eta + shift.

    Given a gamma exposure, either outcome is a Poisson count. Taking the rarer one keeps the
    pseudo-observation about as informative as the data, so that it holds eta back the least.
    """
    sign, count = _rarer(successes, failures)
    log_exposure = log_gamma(uniform[ARRIVAL_UNIFORMS:], successes + failures)
    log_exposure -= jnp.logaddexp(0, sign * (eta + shift))
    return draw_arrivals(uniform, eta, jnp.round(count), sign, sign * shift + log_exposure)


def odds_leftover(eta: Array, successes: Array, failures: Array) -> Array:
    """Return the log likelihood that `draw_odds_arrivals` leaves out by rounding a count."""
    sign, count = _rarer(successes, failures)
    return sign * (count - jnp.round(count)) * eta
