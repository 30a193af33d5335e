"""Stochastic volatility: a noise whose log variance is an autoregression."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from smss_jax._jax import Values, as_float, namespace
from smss_jax.model.components.general import Definition, declare, length, sample_path
from smss_jax.model.components.matrices import Matrices, empty_matrices
from smss_jax.model.components.plates import emit, platable
from smss_jax.model.parameters import Parameter, parameter

_MANY_ZEROS = 0.01


class _Stretch(AffineTransform):
    """It maps (0, 1) onto (-1, 1). NumPyro would compile four operations to find that out."""

    codomain = constraints.interval(-1.0, 1.0)


@platable("mean", "persistence")
def volatility(
    name: str,
    n: int,
    *,
    mean: Parameter | None = None,
    persistence: Parameter | None = None,
    scale: Parameter | None = None,
) -> Array:
    """Model stochastic volatility, to use in place of sigma. The log variance is:

        h_t = mean + scale x_t,    x_t = persistence x_(t-1) + u_t,    x_0 stationary

    This is equation (5) of Bitto and Fruehwirth-Schnatter (2019).

    A number fixes a parameter, and a distribution makes it a site such as `name_persistence`.
    The defaults are those of Kastner and Fruehwirth-Schnatter (2014).

    Args:
        name: The component's name.
        n: The length of the series.
        mean: A number or a `dist.Normal`; by default Normal(0, 10).
        persistence: Between -1 and 1. By default (persistence + 1) / 2 is Beta(20, 1.5).
        scale: Positive; by default HalfNormal(1). Exact zeros in the series are values if this
            prior has an upper bound, as `dist.Uniform(0, 0.05)` does. Otherwise they may send the
            variance to zero, and count as missing.

    Returns:
        The standard deviation exp(h_t / 2) at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     returns = numpyro.sample("y", dist.Normal(0, smss.volatility("h", 50)))
        >>> list(sites)
        ['h_mean', 'h_persistence', 'h_scale', 'h_start', 'h_states', 'h', 'y']
    """
    n = length(name, n)
    if isinstance(mean, dist.Distribution) and type(mean) is not dist.Normal:
        raise TypeError(f"The mean of '{name}' must be a number or a dist.Normal.")
    if persistence is None:
        stretch = _Stretch(-1.0, 2.0, domain=constraints.unit_interval)
        persistence = dist.TransformedDistribution(dist.Beta(20.0, 1.5), stretch)
    given = {
        "mean": (dist.Normal(0.0, 10.0) if mean is None else mean, -np.inf, np.inf),
        "persistence": (persistence, -1, 1),
        "scale": (dist.HalfNormal(1.0) if scale is None else scale, 0, np.inf),
    }
    settings = {key: parameter(name, key, *each, strict=True) for key, each in given.items()}
    phi, one = as_float(settings["persistence"]).reshape(1, 1), np.ones((1, 1))
    start = (1 - phi**2) ** -0.5
    matrices = Matrices(np.zeros((n, 0)), np.ones((n, 1)), phi, one, start, one)
    _, path = sample_path(name, n, matrices)
    if declare(Definition(empty_matrices(np.zeros((n, 0))), settings=settings, volatility=True)):
        return emit(name, None)
    return emit(name, jnp.exp((settings["mean"] + settings["scale"] * path) / 2))


def has_many_zeros(values: Values) -> Values:
    """Say whether more than one value is exactly zero, and over 1% of those that are no gaps."""
    xp = namespace(values)
    return (values == 0).sum() > xp.maximum(1, _MANY_ZEROS * (~xp.isnan(values)).sum())


def zero_gaps(values: Values, probabilities: Values) -> Values:
    """Mark the exact zeros that count as missing under volatility, as from a closed market.

    A mean that fits them exactly would send their variance to zero and leave no posterior. That
    takes only one if the mean is known, with all its blocks' `probabilities` zero; otherwise over
    1% of the values. A bound on the volatility's scale prevents it, and then none need be marked.
    """
    alone = namespace(values, probabilities).all(probabilities == 0)
    return (values == 0) & (alone | has_many_zeros(values))
