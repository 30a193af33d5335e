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
from smss_jax.gaussian.scalar import backward_law, scalar_filter, stationary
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
from smss_jax.variates.uniforms import metropolised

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

    drawn = tuning.draw(proposal.student(uniform[..., 1:]))
    options = jnp.vstack([free_pair(params, layout), drawn])

    def constrained(free: Array) -> tuple[Array, Array, Array]:
        (phi, first), (scale, second) = map(value_of, [system] * 2, PAIR, free)
        return phi, scale, first + second

    phis, scales, log_priors = jax.vmap(constrained)(options)
    process = stationary(phis, scales)
    fit, (means,), variances = scalar_filter(process, jnp.ones(layout.length), weights, response)
    law = backward_law(process, means, variances)
    white = (path - law.base[:, 0] - law.gain[:, 0] * jnp.append(path[1:], 0)) / law.sd[:, 0]
    paths = law.path(white[:, None]).T
    h = mean + scales[:, None] * paths[:, 1:]
    learnt = np.array([place_of(layout, key) is not None for key in PAIR], float)
    scores = log_priors + fit.log_likelihood
    scores += fusible.sum(residuals.log_likelihood(h) - expansion.at(h), 1)
    scores -= dot(jnp.asarray(learnt), tuning.log_densities(options))
    # Huge weights can round a variance to zero. No move starts or ends at such a law.
    sound = (law.sd > 0).all(0) & ~jnp.isnan(scores)
    index = metropolised(uniform[0, 0, 0], jnp.where(sound & sound[0], scores, -jnp.inf), 0)
    for key, free in zip(PAIR, options[index], strict=True):
        params = with_free(params, layout, key, free)
    path = jnp.where(index == 0, path, paths[index])
    return params._replace(volatility=path)
