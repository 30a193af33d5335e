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
    """Step (g) of the 2019 paper."""
    layout, hypers = system.layout, params.hypers
    parts, (uniform,) = (
        {p.name: p for p in layout.parts},
        uniforms(key, (GAMMA_UNIFORMS, layout.num_states)),
    )
    for hyper, prior in zip(layout.hypers, system.priors.hypers, strict=True):
        if hyper.parameter == START_VARIANCE:
            states, prior = parts[hyper.part].states.at, unwrap(prior).fn
            logs = jnp.log(prior.rate + params.states[0, states] ** 2 / 2)
            logs -= log_gamma(uniform[:, states], prior.concentration + 0.5)
            hypers = with_coordinates(hypers, range(*hyper.coordinates), logs)
    return params._replace(hypers=hypers)


class StartVariance(Step):
    """Draw the variances of a regression's random start.

    >>> smss.SMSS(random_start, steps=[CollapsedMove, StartVariance])
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"start variances" for each in layout.hypers if each.parameter == START_VARIANCE}

    move = staticmethod(draw_start_variances)
