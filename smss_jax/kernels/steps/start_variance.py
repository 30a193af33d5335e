"""The variances P0 of a regression's random start."""

import jax.numpy as jnp
from jax import Array

from smss_jax._jax import compile_whole
from smss_jax.kernels.step import Step
from smss_jax.model.distributions import unwrap
from smss_jax.model.parameters import START_VARIANCE
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.unknowns import with_coordinates
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import uniforms


@compile_whole
def draw_start_variances(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw each P0 from its inverse gamma conditional: step (g) of the 2019 paper."""
    layout, hypers = system.layout, params.hypers
    parts = {part.name: part for part in layout.parts}
    (uniform,) = uniforms(key, (GAMMA_UNIFORMS, layout.num_states))
    for hyper, prior in zip(layout.hypers, system.priors.hypers, strict=True):
        if hyper.parameter == START_VARIANCE:
            states, prior = parts[hyper.part].states.at, unwrap(prior).fn
            logs = jnp.log(prior.rate + params.states[0, states] ** 2 / 2)
            logs -= log_gamma(uniform[:, states], prior.concentration + 0.5)
            hypers = with_coordinates(hypers, range(*hyper.coordinates), logs)
    return params._replace(hypers=hypers)


class StartVariance(Step):
    """Draw the variances of a regression's random start.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     maybe, P0 = smss.SpikeSlab(), dist.InverseGamma(20.0, 19.0)
        ...     x = np.cos(np.arange(len(y)))
        ...     mean = smss.regression("beta", x, initial=maybe, scale=maybe, start_variance=P0)
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> steps = [kernels.CollapsedMove(), kernels.StartVariance()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"start variances" for each in layout.hypers if each.parameter == START_VARIANCE}

    move = staticmethod(draw_start_variances)
