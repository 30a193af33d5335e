"""Draw a volatility's persistence and scale almost as if its path were integrated out.

A normal approximation to the likelihood gives the path a normal posterior for any parameters. The
path's standardised residuals under it are held while the parameters change (Murray and Adams,
2010). That leaves their marginal likelihood under the approximation, times the ratio of the true
likelihood to it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import dot, fusible
from smss_jax.gaussian.associative import affine_scan
from smss_jax.gaussian.filtering import autoregression, kalman_filter
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Adaptation
from smss_jax.kernels.steps.volatility.parameters import (
    PAIR,
    Residuals,
    free_of,
    free_pair,
    place_of,
    value_of,
    with_free,
)
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.approximation import expand
from smss_jax.variates.uniforms import categorical

JUMP_UNIFORMS = (proposal.STUDENT_UNIFORMS, 2, 4)
"""The shape of the uniforms of a jump, for the present position and three candidates."""


def jump(
    uniform: Array,
    params: Parameters,
    adaptation: Adaptation,
    system: StateSpace,
    residuals: Residuals,
) -> Parameters:
    """Choose among the present parameters and candidates from their warm-up distribution."""
    layout, path, tuning = system.layout, params.volatility, adaptation.volatility
    mean = value_of(system, "mean", free_of(params, layout, "mean"))[0]
    expansion = expand(residuals.log_likelihood, adaptation.approximation.moments, jnp.array(100.0))
    weights = expansion.curvature
    response = expansion.centre + jnp.where(weights > 0, expansion.slope / weights, 0) - mean

    def backward_law(free: Array) -> tuple[Array, ...]:
        """Return the law of x_t given x_(t+1), the scale, and the log marginal posterior.

        That law is normal with the mean base + gain x_(t+1), and is given as base, gain and sd.
        """
        (phi, first), (scale, second) = map(value_of, [system] * 2, PAIR, free)
        filtered = kalman_filter(
            autoregression(phi), jnp.full((layout.length, 1), scale), weights, response[:, None]
        )
        means = jnp.append(0, filtered.means.ravel())
        variances = jnp.append(1 / (1 - phi**2), filtered.covariances.ravel())
        ahead = jnp.where(np.arange(len(means)) < layout.length, phi, 0)
        share = 1 / (1 + ahead**2 * variances)
        fit = first + second - (filtered.log_det + filtered.gram[0, 0]) / 2
        return share * means, share * ahead * variances, jnp.sqrt(share * variances), scale, fit

    drawn = tuning.draw(proposal.student(uniform[..., 1:]))
    options = jnp.vstack([free_pair(params, layout), drawn])
    bases, gains, sds, scales, fits = jax.vmap(backward_law, out_axes=-1)(options)
    white = (path - bases[:, 0] - gains[:, 0] * jnp.append(path[1:], 0)) / sds[:, 0]

    def back(following: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        state = at[0] + at[1] * following
        return state, state

    paths = affine_scan(back, 0 * scales, (bases + sds * white[:, None], gains), reverse=True)[1].T
    h = mean + scales[:, None] * paths[:, 1:]
    learnt = np.array([place_of(layout, key) is not None for key in PAIR], float)
    scores = fits + fusible.sum(residuals.log_likelihood(h) - expansion.at(h), 1)
    scores -= dot(jnp.asarray(learnt), tuning.log_densities(options))
    # Huge weights can round a variance to zero or below. No move starts or ends at such a law.
    sound = (sds > 0).all(0) & ~jnp.isnan(scores)
    scores = jnp.where(sound & sound[0], scores, -jnp.inf)
    index = categorical(uniform[0, 0, 0], jnp.exp(scores - fusible.logsumexp(scores)))
    for key, free in zip(PAIR, options[index], strict=True):
        params = with_free(params, layout, key, free)
    path = jnp.where(index == 0, path, paths[index])
    return params._replace(volatility=path)
