"""The variances P0 of a regression's random start."""

import jax.numpy as jnp
from jax import Array

from smss_jax._jax.loops import compile_whole
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.sweep import Update
from smss_jax.model.parameters import START_VARIANCE
from smss_jax.ssm.system import Layout, Problem
from smss_jax.ssm.unknowns import with_coordinates
from smss_jax.tracing.recording import unwrap
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import uniforms


@compile_whole
def draw_start_variances(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Step (g) of the 2019 paper."""
    layout, hypers = problem.layout, chain.hypers
    parts, (uniform,) = (
        {p.name: p for p in layout.parts},
        uniforms(key, (GAMMA_UNIFORMS, layout.num_states)),
    )
    for hyper, prior in zip(layout.hypers, problem.hyper_priors, strict=True):
        if hyper.parameter == START_VARIANCE:
            states, prior = parts[hyper.part].states.at, unwrap(prior).fn
            logs = jnp.log(prior.rate + chain.states[0, states] ** 2 / 2)
            logs -= log_gamma(uniform[:, states], prior.concentration + 0.5)
            hypers = with_coordinates(hypers, range(*hyper.coordinates), logs)
    return chain._replace(hypers=hypers)


class StartVariance(Step):
    """Draw the variances of a regression's random start.

    >>> smss.SMSS(random_start, steps=[CollapsedMove, StartVariance])
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"start variances" for each in layout.hypers if each.parameter == START_VARIANCE}

    @property
    def update(self) -> Update:
        return draw_start_variances
