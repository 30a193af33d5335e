"""The inclusion probabilities of a beta-binomial prior over models."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole, fusible
from smss_jax.kernels.step import Step
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import uniforms


def inclusion_counts(layout: Layout, included: Array) -> Array:
    """Count for each inclusion rate its blocks that are in the model, and those that are not."""
    members = layout.pool_of[:, None] == np.arange(len(layout.pools))
    outcomes = jnp.stack([included, ~included], axis=1).astype(float)
    return fusible.sum(members[:, :, None] * outcomes[:, None])


def draw_rates(key: Array, shapes: Array) -> Array:
    """Draw Beta variates, strictly between 0 and 1, from rows of their two parameters."""
    logs = log_gamma(uniforms(key, (GAMMA_UNIFORMS, *shapes.shape))[0], shapes)
    limits = jnp.finfo(logs.dtype)
    return jax.nn.sigmoid(logs[:, 0] - logs[:, 1]).clip(limits.tiny, 1 - limits.epsneg)


@compile_whole
def draw_inclusion_rates(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw each inclusion rate, alpha in the 2010 paper's section 5, from its Beta conditional."""
    shapes = system.priors.pools + inclusion_counts(system.layout, params.included)
    return params._replace(pool_rates=draw_rates(key, shapes))


class InclusionRates(Step):
    """Draw the `Beta` sites that serve as inclusion probabilities.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     maybe = smss.SpikeSlab(1.0, numpyro.sample("rate", dist.Beta(1.0, 1.0)))
        ...     mean = smss.level("level", len(y), initial=maybe, scale=maybe)
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> steps = [kernels.InclusionRates(), kernels.CollapsedMove()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"inclusion rates"} if layout.pools else set()

    move = staticmethod(draw_inclusion_rates)
