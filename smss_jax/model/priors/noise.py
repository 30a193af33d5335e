"""The standard deviation of the observations, and its priors."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln
from numpyro.distributions import constraints

from smss_jax._jax import Values, as_float, is_traced
from smss_jax.model.distributions import RootInverseGamma, Shape, draw_gamma
from smss_jax.model.priors import arbitrary
from smss_jax.model.priors.base import log_gamma_density
from smss_jax.model.stacking import member_of
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import log_logistic_density, logistic

_SHAPE, _HYPER_SHAPE = 2.5, 5.0
"""c0 and g0 of Fruehwirth-Schnatter and Wagner (2010, section 3.3)."""


class NoisePrior(NamedTuple):
    """A density for the variance v, proportional to v^(-shape - 1) exp(-rate / v - decay v).

    In a hierarchy the rate is unknown and has the prior Gamma(hyper_shape, hyper_rate).
    """

    shape: Values = 0.0
    rate: Values = 0.0
    decay: Values = 0.0
    hyper_shape: Values = 1.0
    hyper_rate: Values = 1.0
    distribution: Any = None
    """An arbitrary prior of sigma, whose density multiplies the one above."""

    def log_rest(self, variance: Array) -> Array:
        """Return the terms of the log density of log v that no inverse gamma has."""
        if self.distribution is None:
            return -self.decay * variance
        logs = jnp.log(variance) / 2
        return logs + arbitrary.log_density(self.distribution, jnp.exp(logs))


@dataclass(frozen=True)
class NoiseLaw:
    """The form of the noise's prior. This one is inverse gamma, and serves a known noise too."""

    conjugate: ClassVar[bool] = True
    learns_rate: ClassVar[bool] = False
    uniforms: ClassVar[int] = GAMMA_UNIFORMS
    """How many `draw_variance` takes."""

    def log_density(self, prior: NoisePrior, log_sigma: Array) -> Array:
        """Return the log density of log sigma, with the rate of a hierarchy integrated out."""
        return np.log(2) + log_gamma_density(jnp.log(prior.rate) - 2 * log_sigma, prior.shape)

    def draw_variance(self, uniform: Array, variance: Array, posterior: NoisePrior) -> Array:
        """Move the variance, leaving invariant a posterior of the same form as the prior."""
        return posterior.rate * jnp.exp(-log_gamma(uniform, posterior.shape))


class HierarchicalLaw(NoiseLaw):
    """An inverse gamma variance whose rate C0 has a gamma prior. A half-Cauchy sigma is one."""

    learns_rate = True

    def log_density(self, prior: NoisePrior, log_sigma: Array) -> Array:
        ratio, total = 2 * log_sigma + jnp.log(prior.hyper_rate), prior.shape + prior.hyper_shape
        density = prior.hyper_shape * ratio - total * jnp.logaddexp(0, ratio)
        return np.log(2) + (density - betaln(prior.shape, prior.hyper_shape))


class HalfNormalLaw(NoiseLaw):
    """A half-normal sigma, whose variance has a generalised inverse Gaussian conditional."""

    conjugate = False

    def log_density(self, prior: NoisePrior, log_sigma: Array) -> Array:
        return np.log(2) + log_gamma_density(2 * log_sigma + jnp.log(prior.decay), 0.5)

    def draw_variance(self, uniform: Array, variance: Array, posterior: NoisePrior) -> Array:
        """Take a Metropolis-Hastings step, with a proposal that is fitted at the mode."""
        shape, rate, decay = posterior[:3]
        mode = 2 * rate / (shape + jnp.sqrt(shape**2 + 4 * rate * decay))
        spread = 0.6 / jnp.sqrt(rate / mode + decay * mode)

        def log_weight(value: Array) -> Array:
            distance = jnp.log(value / mode)
            target = -shape * distance - rate / value - decay * value
            return target - log_logistic_density(distance / spread)

        proposed = mode * jnp.exp(spread * logistic(uniform[0]))
        accept = jnp.log(uniform[1]) < log_weight(proposed) - log_weight(variance)
        return jnp.where(accept, proposed, variance)


class ArbitraryNoiseLaw(NoiseLaw):
    """Any other continuous prior on positive values of sigma."""

    conjugate = False
    uniforms = SLICE_UNIFORMS

    def log_density(self, prior: NoisePrior, log_sigma: Array) -> Array:
        return prior.log_rest(jnp.exp(2 * log_sigma))

    def draw_variance(self, uniform: Array, variance: Array, posterior: NoisePrior) -> Array:
        """Slice sample the log variance, from an interval a few times the likelihood's width."""

        def log_density(logs: Array) -> Array:
            likelihood = -posterior.shape * logs - posterior.rate * jnp.exp(-logs)
            return likelihood + posterior.log_rest(jnp.exp(logs))

        width = 8 / jnp.sqrt(posterior.shape)
        return jnp.exp(slice_move(uniform, log_density, jnp.log(variance), width))


class HierarchicalNoise(dist.Distribution):
    """The papers' prior with its rate C0 integrated out (2010 paper, section 3.4.3)."""

    arg_constraints = {"guess": constraints.positive}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, guess: Values) -> None:
        self.guess = guess
        super().__init__(jnp.shape(guess))

    @property
    def unit(self) -> Values:
        """The inverse of G0, the rate of the gamma prior of C0."""
        return self.guess * (_SHAPE - 1) / _HYPER_SHAPE

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        both = jnp.array([_HYPER_SHAPE, _SHAPE])
        gammas = draw_gamma(key, both, (*sample_shape, *self.batch_shape, 2))
        return jnp.sqrt(self.unit * gammas[..., 0] / gammas[..., 1])

    def log_prob(self, value: Values) -> Array:
        ratio = value**2 / self.unit
        kernel = _HYPER_SHAPE * jnp.log(ratio) - (_SHAPE + _HYPER_SHAPE) * jnp.log1p(ratio)
        return kernel - betaln(_SHAPE, _HYPER_SHAPE) + jnp.log(2 / value)


def noise(name: str, prior: Values | dist.Distribution) -> Values:
    """Make the site of the observations' unknown standard deviation, sigma.

    If sigma is known, use the number itself instead. Inside a `plate` each series has its own.

    Args:
        name: The site's name.
        prior: A number selects the papers' hierarchy, with that number as the prior mean of the
            variance: sigma^2 ~ InverseGamma(2.5, C0) and C0 ~ Gamma(5, G0). They take 0.75 times
            the variance of the series. A `dist.InverseGamma` is the prior of sigma^2, and any
            other continuous distribution on positive values that of sigma.

    Returns:
        The value of sigma, for the observed site and for the scales of priors.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     sigma = smss.noise("sigma", dist.HalfCauchy(1.0))
        >>> sigma.shape
        ()
    """
    if isinstance(prior, dist.InverseGamma):
        prior = RootInverseGamma(prior.concentration, prior.rate)
    elif not isinstance(prior, dist.Distribution):
        prior = HierarchicalNoise(as_float(prior) if np.ndim(prior) else prior)
    elif not noise_prior(member_of(prior, 0)):
        raise TypeError(
            f"The prior of '{name}' is a {type(prior).__name__}. Give a guess of the variance, or "
            "a continuous distribution of one positive number, such as dist.HalfNormal(1.0)."
        )
    return numpyro.sample(name, prior)


def noise_prior(fn: dist.Distribution) -> tuple[NoiseLaw, NoisePrior] | None:
    """Return the law and the numbers of a site's prior, or None if a noise cannot have it."""
    if fn.shape():
        return None
    if isinstance(fn, HierarchicalNoise):
        prior = NoisePrior(_SHAPE, hyper_shape=_HYPER_SHAPE, hyper_rate=1 / fn.unit)
        return HierarchicalLaw(), prior
    if isinstance(fn, dist.HalfCauchy):
        return HierarchicalLaw(), NoisePrior(0.5, hyper_shape=0.5, hyper_rate=1 / fn.scale**2)
    if isinstance(fn, dist.HalfNormal):
        return HalfNormalLaw(), NoisePrior(-0.5, decay=0.5 / fn.scale**2)
    if isinstance(fn, RootInverseGamma):
        return NoiseLaw(), NoisePrior(fn.concentration, fn.rate)
    least = getattr(fn.support, "lower_bound", -1)
    if (is_traced(least) or np.all(least >= 0)) and not fn.support.is_discrete:
        return ArbitraryNoiseLaw(), NoisePrior(distribution=fn)
    return None
