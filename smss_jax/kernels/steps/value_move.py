"""Move shrunken initial values between the pole of their prior and its tails.

Drawing a value and its local variance in turn crosses the orders of magnitude between those by a
slow random walk. Here the value is integrated out, and its variance is drawn from among the
present one and a few from the prior.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole, dot, fusible, put
from smss_jax.gaussian.regression import weigh
from smss_jax.kernels.chain import in_direction
from smss_jax.kernels.step import Step
from smss_jax.model.priors.normal_gamma import VARIANCE_UNIFORMS
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import shrunk
from smss_jax.ssm.parameters import Parameters, signal
from smss_jax.ssm.separable import separable_scales
from smss_jax.variates.gamma import GAMMA_UNIFORMS
from smss_jax.variates.uniforms import categorical, normal, uniforms

_FROM_PRIOR = 7


def candidate_shapes(count: int) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of the uniforms that `candidate_variances` takes."""
    return (VARIANCE_UNIFORMS, count), (GAMMA_UNIFORMS, _FROM_PRIOR, count)


def candidate_variances(
    uniform: list[Array], params: Parameters, system: StateSpace, columns: np.ndarray
) -> Array:
    """Draw candidates for each column's variance: one given its value, the rest from the prior.

    There is a row for each column, which is zero where the coefficient is held at zero.
    """
    prior = shrunk(system, columns)
    present = prior.draw_log_variances(uniform[0], params.coefficients[columns])
    variances = prior.variances(jnp.vstack([present, prior.draw_prior_log_variances(uniform[1])]))
    return (variances * params.included[system.layout.block_of[columns]]).T


def _columns(layout: Layout) -> np.ndarray:
    """Find the shrunken initial values that `CoefficientMove` does not move with their scales."""
    every = np.flatnonzero(layout.traits.shrinks[: layout.num_initial])
    return np.setdiff1d(every, separable_scales(layout).partners)


@compile_whole
def move_values(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw each shrunken initial value with its local variance in turn, given the states."""
    layout, columns = system.layout, _columns(system.layout)
    weights = system.data.weights / params.sigma**2
    for_each, for_order, *for_variances = uniforms(
        key, (len(columns), 2), (), *candidate_shapes(len(columns))
    )

    def visit(residuals: Array, own: tuple) -> tuple[Array, Array]:
        design, value, variances, uniform = own
        residuals += value * design
        score = dot(weights * design, residuals)
        gains, posterior = weigh(variances, dot(weights * design, design), score)
        variance = posterior[categorical(uniform[0], jnp.exp(gains - fusible.logsumexp(gains)))]
        value = variance * score + jnp.sqrt(variance) * normal(uniform[1])
        return residuals - value * design, value

    variances = candidate_variances(for_variances, params, system, columns)
    each = system.matrices.design[:, columns].T, params.coefficients[columns], variances, for_each
    each = in_direction(layout, for_order < 0.5, each)
    values = lax.scan(visit, system.data.response - signal(params, system), each)[1]
    values = in_direction(layout, for_order < 0.5, values)
    return params._replace(coefficients=put(params.coefficients, columns, values))


class ValueMove(Step):
    """Draw each initial value that has a shrinkage prior together with its local variance.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Lasso(), scale=smss.SpikeSlab())
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> steps = [kernels.ValueMove(), kernels.CollapsedMove(), kernels.ShrinkageHierarchy()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        return {"shrunken values"} if len(_columns(layout)) else set()

    move = staticmethod(move_values)
