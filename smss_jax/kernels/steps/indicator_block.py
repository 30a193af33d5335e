"""Indicators, noise and coefficients in one block, given the states."""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from smss_jax._jax.loops import compile_whole
from smss_jax.gaussian.regression import cross_products
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.conjugate import Regression, prior_variances, slab_uniforms
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.uniforms import uniforms


def draw_indicator_block(key: Array, chain: Chain, problem: Problem, most: int) -> Chain:
    """Step (a) of Fruehwirth-Schnatter and Wagner (2010, section 2.4)."""
    regression = Regression(chain, problem, len(chain.coefficients), most)
    for_slabs, *rest = uniforms(key, slab_uniforms(problem.layout), *regression.uniform_shapes)
    paths = problem.scale_map.transposed_times((problem.loadings * chain.states[1:]).T).T
    columns = jnp.column_stack([problem.design, paths])
    columns = jnp.column_stack([columns, regression.response(columns)])
    gram = cross_products(columns, problem.weights)
    variances = prior_variances(for_slabs, chain, problem)
    return regression.draw(rest, regression.border(gram, variances, chain.sigma))


@cache
def _update(most: int) -> Update:
    return compile_whole(partial(draw_indicator_block, most=most))


class IndicatorBlock(Step):
    """Draw the indicators, sigma, the initial values and the scales given the states.

    Sigma is left to `NoiseHierarchy` unless all proper priors are scaled by it.

    Args:
        model: Only to run the step on its own.
        max_enumerated: Up to this many indicators are drawn jointly by scoring every model. More
            are drawn one at a time.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, IndicatorBlock(max_enumerated=0), FFBS])
    """

    needs_normal = True

    def __init__(self, model: Callable | None = None, *, max_enumerated: int = 10) -> None:
        if not 0 <= max_enumerated <= 20:
            raise ValueError(f"max_enumerated must lie between 0 and 20, not {max_enumerated}.")
        super().__init__(model)
        self.max_enumerated = max_enumerated

    def draws(self, layout: Layout) -> set[str]:
        if not layout.groups:
            return set()
        return {"coefficients", "noise"} if layout.conjugate else {"coefficients"}

    @property
    def update(self) -> Update:
        return _update(self.max_enumerated)
