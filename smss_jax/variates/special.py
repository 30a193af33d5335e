"""Special functions that JAX lacks."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from scipy.special import zeta

from smss_jax._jax import fusible

_NEGLIGIBLE = np.array([(1e-18 * math.factorial(k + 1) ** 2) ** (1 / k) for k in range(1, 11)])
"""The values of (x / 2)^2 below which the terms 2, 3, ... of Temme's series are rounding error."""


def log_rising(base: Array, count: Array | float) -> Array:
    """Return log Gamma(base + count) - log Gamma(base), without cancellation for a large base."""
    end = base + count
    stirling = (base - 0.5) * jnp.log1p(count / base) + count * (jnp.log(end) - 1)
    stirling += (1 / end - 1 / base) / 12
    return jnp.where(base > 1e3, stirling, gammaln(end) - gammaln(base))


def _reciprocal_gamma_series() -> np.ndarray:
    """Return the Taylor coefficients of 1 / Gamma(1 + x), from those of its log."""
    logs = [0.0, np.euler_gamma, *(-((-1) ** k) * zeta(k) / k for k in range(2, 22))]
    series = [1.0]
    for n in range(1, len(logs)):
        series.append(sum(k * logs[k] * series[n - k] for k in range(1, n + 1)) / n)
    return np.array(series)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    """Evaluate the polynomial with these coefficients, lowest power first."""
    return reduce(lambda value, each: value * x + each, coefficients[::-1], jnp.zeros_like(x))


def _small_bessel(mu: Array, log_x: Array) -> tuple[Array, Array]:
    """Return log K_mu and x K_(mu + 1) / K_mu for x <= 2 and |mu| <= 1/2 (Temme 1975)."""
    series, depth = _reciprocal_gamma_series(), np.log(2) - log_x
    even, odd = _horner(series[::2], mu**2), _horner(series[1::2], mu**2)
    # All terms are divided by exp(size), which may overflow.
    size = jnp.abs(mu) * depth + 1e-30
    up, down = jnp.exp(mu * depth - size), jnp.exp(-mu * depth - size)
    sinh_ratio = -jnp.expm1(-2 * size) / (2 * size)
    f = (even * depth * sinh_ratio - odd * (up + down) / 2) / jnp.sinc(mu)
    p, q = up / (2 * (even + mu * odd)), down / (2 * (even - mu * odd))
    quarter = jnp.exp(-2 * depth)

    def add(k: Array, sums: tuple) -> tuple:
        f, p, q, first, second = sums
        f = (k * f + p + q) / (k * k - mu**2) * quarter / k
        p, q = p / (k - mu) * quarter / k, q / (k + mu) * quarter / k
        return f, p, q, first + f, second + p - k * f

    # The terms fall like (x / 2)^(2 k) / k!^2, so a small x needs few of them.
    most = fusible.max(jnp.where(log_x < np.log(2), quarter, 0).ravel())
    terms = fusible.sum((most > _NEGLIGIBLE).astype(int))
    *_, first, second = lax.fori_loop(1, 2 + terms, add, (f, p, q, f, p))
    return size + jnp.log(first), 2 * second / first


def _large_bessel(mu: Array, log_x: Array) -> tuple[Array, Array]:
    """Return log K_mu and x K_(mu + 1) / K_mu for x >= 2.

    It applies the trapezoid rule to the integral of exp(-x cosh t) cosh(mu t). The result for a
    smaller x means nothing, and if all are smaller the rule is skipped.
    """
    x = jnp.exp(jnp.maximum(log_x, np.log(2)))
    step = 2 * jnp.arcsinh(jnp.sqrt(20 / x)) / 15
    half, turn = jnp.exp(step / 2), jnp.exp(mu * step)

    def add(_: Array, sums: tuple) -> tuple:
        sinh, cosh, power, first, second = sums
        sinh, cosh = sinh * cosh_step + cosh * sinh_step, cosh * cosh_step + sinh * sinh_step
        power, height = power * turn, jnp.exp(-2 * x * sinh**2)
        higher = power * (cosh + sinh) ** 2
        first += height * (power + 1 / power)
        second += height * (higher + 1 / higher)
        return sinh, cosh, power, first, second

    sinh_step, cosh_step, one = jnp.sinh(step / 2), (half + 1 / half) / 2, jnp.ones_like(x)
    nodes = jnp.where(fusible.max(log_x.ravel()) >= np.log(2), 15, 0)
    *_, first, second = lax.fori_loop(0, nodes, add, (0 * one, one, one, one, one))
    return jnp.log(step * first / 2) - x, x * second / first


@jax.custom_jvp
def log_bessel_k(order: Array, log_x: Array) -> Array:
    """Return the log of the modified Bessel function K at exp(log_x), in O(order) steps."""
    order, log_x = jnp.broadcast_arrays(jnp.abs(order), log_x)
    whole, small = jnp.round(order), log_x < np.log(2)
    mu = order - whole
    low = _small_bessel(mu, jnp.minimum(log_x, np.log(2)))
    high = _large_bessel(mu, log_x)
    x, most = jnp.exp(log_x), fusible.max(jnp.where(jnp.isfinite(whole), whole, 0).ravel())

    def raise_order(state: tuple) -> tuple:
        n, log_k, ratio = state
        log_k += jnp.where(n <= whole, jnp.log(ratio) - log_x, 0)
        return n + 1, log_k, x * (x / ratio) + 2 * (mu + n)

    log_k, ratio = (jnp.where(small, a, b) for a, b in zip(low, high, strict=True))
    # For a negative mu the ratio vanishes with x, and may underflow.
    ratio = jnp.maximum(ratio, jnp.finfo(x.dtype).tiny)
    return lax.while_loop(lambda state: state[0] <= most, raise_order, (1.0, log_k, ratio))[1]


@log_bessel_k.defjvp
def _log_bessel_k_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate `log_bessel_k`: exactly in x, and by a central difference in the order."""
    (order, log_x), (d_order, d_log_x) = primals, tangents
    value, step = log_bessel_k(order, log_x), 1e-6
    by_order = (log_bessel_k(order + step, log_x) - log_bessel_k(order - step, log_x)) / (2 * step)
    size = jnp.abs(order)
    by_x = -size - jnp.exp(log_x + log_bessel_k(size - 1, log_x) - value)
    return value, by_order * d_order + by_x * d_log_x
