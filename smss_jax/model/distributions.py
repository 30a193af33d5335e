"""The distributions of the sites that components make."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from scipy.special import expit

from smss_jax._jax import Values, is_traced, namespace
from smss_jax.gaussian.recursion import run_states
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import uniforms

Shape = tuple[int, ...]


def draw_gamma(key: Array, concentration: Values, shape: Shape) -> Array:
    """Draw gamma variates of rate 1."""
    return jnp.exp(log_gamma(uniforms(key, (GAMMA_UNIFORMS, *shape))[0], concentration))


def log_slab_density(squares: Values, size: Values, df: Values | None) -> Array:
    """Return the log density of a standard normal or Student t vector, from its sum of squares."""
    if df is None:
        return -0.5 * (squares + size * math.log(2 * math.pi))
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * jnp.log(df * math.pi)
    return constant - (df + size) / 2 * jnp.log1p(squares / df)


def within_bounds(support: constraints.Constraint, free: Values) -> Values:
    """Map real numbers into a support. That of a known range takes NumPy, and so no compiling."""
    base = getattr(support, "base_constraint", support)
    low, high = (getattr(base, f"{side}_bound", None) for side in ("lower", "upper"))
    if low is None or is_traced(low, high, free):
        return free if base is constraints.real else biject_to(support)(free)
    low = np.asarray(low)
    return low + (np.exp(free) if high is None else (np.asarray(high) - low) * expit(free))


class CentredNormal(dist.MultivariateNormal):
    """One with a mean of zero and this Cholesky factor. NumPyro's constructor would compile."""

    def __init__(self, scale_tril: Values) -> None:
        self.loc, self.scale_tril = np.zeros(len(scale_tril)), scale_tril
        dist.Distribution.__init__(self, (), self.loc.shape)


class _Blocks(dist.Distribution):
    """Coefficients in consecutive blocks, each exactly zero unless its indicator is 1.

    The density is with respect to a point mass at zero plus Lebesgue measure.
    """

    pytree_data_fields: tuple[str, ...] = ("indicator",)
    pytree_aux_fields = ("sizes",)

    def __init__(self, indicator: Values, sizes: Shape, event_shape: Shape) -> None:
        self.indicator, self.sizes = indicator, sizes
        super().__init__((), event_shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector if self.event_shape else constraints.real

    @property
    def _block_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def _totals(self, value: Values) -> Array:
        """Sum the values of each block, along a new or the last axis."""
        members = self._block_of[:, None] == np.arange(len(self.sizes))
        return (value if self.event_shape else jnp.expand_dims(value, -1)) @ members

    def _log_slab(self, value: Array) -> Values:
        """Return the log density of each block, given that it is included."""
        return 0.0

    def log_prob(self, value: Values) -> Array:
        spike = jnp.where(self._totals(jnp.abs(value)) == 0, 0.0, -jnp.inf)
        return jnp.where(self.indicator, self._log_slab(value), spike).sum(-1)


class Improper(_Blocks):
    """Coefficients with a constant density where the indicator is 1."""

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        raise NotImplementedError(
            "Flat and Fractional priors cannot be simulated from, nor can breaks without a size. "
            "Give the component a Normal or SpikeSlab prior or a size, or pass posterior samples "
            "to Predictive."
        )


class Slab(_Blocks):
    """Coefficients that are normal, or multivariate t within a block, where the indicator is 1."""

    arg_constraints = {"scale": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("scale", "df")

    def __init__(self, indicator: Values, sizes: Shape, scale: Values, df: Values | None) -> None:
        self.scale, self.df = scale, df
        super().__init__(indicator, sizes, jnp.shape(scale))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        blocks = (*sample_shape, len(self.sizes))
        widths = jnp.ones(blocks)
        if self.df is not None:
            widths = jnp.sqrt(self.df / 2 / draw_gamma(gamma_key, self.df / 2, blocks))
        widths = jnp.where(self.indicator, widths, 0)[..., self._block_of]
        normals = jax.random.normal(normal_key, self.shape(sample_shape))
        return self.scale * widths.reshape(normals.shape) * normals

    def _log_slab(self, value: Array) -> Array:
        squares = self._totals((value / self.scale) ** 2)
        standard = log_slab_density(squares, np.array(self.sizes), self.df)
        return standard - self._totals(jnp.log(self.scale))


class RootInverseGamma(dist.Distribution):
    """A standard deviation whose square is inverse gamma."""

    arg_constraints = {"concentration": constraints.positive, "rate": constraints.positive}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, concentration: Values, rate: Values) -> None:
        self.concentration, self.rate = concentration, rate
        super().__init__(jax.lax.broadcast_shapes(jnp.shape(concentration), jnp.shape(rate)))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return jnp.sqrt(self.rate / draw_gamma(key, self.concentration, self.shape(sample_shape)))

    def log_prob(self, value: Values) -> Array:
        scaled = self.rate / value**2
        kernel = self.concentration * jnp.log(scaled) - scaled
        return kernel - gammaln(self.concentration) + jnp.log(2 / value)


class SignedRoot(RootInverseGamma):
    """A scale with a random sign whose square is inverse gamma. A rate of zero holds it at zero."""

    arg_constraints = {"concentration": constraints.positive, "rate": constraints.nonnegative}  # noqa: RUF012
    support = constraints.real

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        size_key, sign_key = jax.random.split(key)
        signs = jax.random.rademacher(sign_key, self.shape(sample_shape))
        return signs * super().sample(size_key, sample_shape)

    def log_prob(self, value: Values) -> Array:
        density = super().log_prob(jnp.abs(value)) - math.log(2)
        return jnp.where(self.rate > 0, density, jnp.log(value == 0))


def readout(shocks: Values) -> Values:
    """Return the left inverse of `shocks`, which maps states to the part that a site stores."""
    return namespace(shocks).linalg.solve(shocks.mT @ shocks, shocks.mT)


def rebuild_states(transition: Values, shocks: Values, origin: Values, stored: Values) -> Array:
    """Return all states at times 1 to T, from x_0 and the part of them that a site stores."""
    return run_states(transition - shocks @ readout(shocks) @ transition, shocks, origin, stored)


@jax.jit
def _simulate(transition: Values, shocks: Values, origin: Values, normals: Array) -> Array:
    """Return the stored part of the states that these innovations drive."""
    return run_states(transition, shocks, origin, normals) @ readout(shocks).T


class NonCentredProcess(dist.Distribution):
    """The states of a linear system that receive its standard normal innovations.

    The others follow from them, so they would have no density and are not stored.
    """

    pytree_data_fields = ("transition", "shocks", "origin")

    def __init__(self, transition: Values, shocks: Values, origin: Values, shape: Shape) -> None:
        self.transition, self.shocks, self.origin = transition, shocks, origin
        super().__init__((), shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def _as_matrices(self, value: Values) -> Array:
        """Reshape values of the site to the axes (batch, time, innovation)."""
        return jnp.reshape(value, (-1, self.event_shape[0], self.shocks.shape[1]))

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        normals = jax.random.normal(key, sample_shape + self.event_shape)
        simulate = jax.vmap(_simulate, (None, None, None, 0))
        paths = simulate(self.transition, self.shocks, self.origin, self._as_matrices(normals))
        return paths.reshape(normals.shape)

    def log_prob(self, value: Values) -> Array:
        def one(stored: Array) -> Array:
            states = rebuild_states(self.transition, self.shocks, self.origin, stored)
            previous = jnp.concatenate([self.origin[None], states[:-1]])
            innovations = stored - previous @ (readout(self.shocks) @ self.transition).T
            return log_slab_density(jnp.sum(innovations**2), innovations.size, None)

        batch_shape = jnp.shape(value)[: jnp.ndim(value) - len(self.event_shape)]
        return jax.vmap(one)(self._as_matrices(value)).reshape(batch_shape)


class Unwrapped(NamedTuple):
    """A distribution without its wrappers, and the mask that they applied."""

    fn: dist.Distribution
    mask: Values


def unwrap(fn: dist.Distribution) -> Unwrapped:
    """Peel off what only reshapes or masks a distribution."""
    mask = True
    while isinstance(fn, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            # NumPyro has no public way to get the mask.
            mask = mask & fn._mask
        fn = fn.base_dist
    return Unwrapped(fn, mask)
