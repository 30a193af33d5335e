"""The states, given everything else."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from smss_jax._jax.loops import compile_whole, dot
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import Chain, linear, split_coefficients
from smss_jax.kernels.sweep import Update
from smss_jax.ssm.conjugate import prior_variances, slab_uniforms
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.uniforms import normals, uniforms


def draw_states(key: Array, chain: Chain, problem: Problem, method: str) -> Chain:
    """Step (b). States whose scale is zero have no loading, and so come from their prior."""
    smoother = SMOOTHERS[method]
    initial, scales = split_coefficients(chain, problem)
    states = smoother.draw(
        normals(*uniforms(key, (smoother.num_normals(problem.dynamics, problem.layout.length),))),
        problem.dynamics,
        problem.loadings * problem.scale_map.times(scales),
        problem.weights / chain.sigma**2,
        problem.response - dot(initial, problem.design.T),
    )
    return chain._replace(states=states)


@compile_whole
def draw_states_and_initial(key: Array, chain: Chain, problem: Problem) -> Chain:
    """Both in one draw, as the 1992 report's path includes the states at time 0."""
    layout, (initial, scales) = problem.layout, split_coefficients(chain, problem)
    count = layout.num_initial
    size = count + SMOOTHERS["fast"].num_normals(problem.dynamics, layout.length)
    for_slabs, for_normals = uniforms(key, slab_uniforms(layout, count), (size,))
    model = linear(chain, problem, prior_variances(for_slabs, chain, problem, count)[:count])
    # Measured from the present values, so that the Gram matrix has no cancellation.
    model = model._replace(
        response=model.response - dot(initial, model.design.T), mean=model.mean - initial
    )
    change, states, _ = model.draw(normals(for_normals), model.marginal())
    return chain._replace(coefficients=jnp.append(initial + change, scales), states=states)


@cache
def state_update(method: str) -> Update:
    """The step, by one of the `SMOOTHERS`."""
    if method not in SMOOTHERS:
        raise ValueError(f"method must be one of {list(SMOOTHERS)}, not {method!r}.")
    update = partial(draw_states, method=method)
    return compile_whole(update) if method == "fast" else jax.jit(update)


class FFBS(Step):
    """Draw all states jointly, by forward filtering and backward sampling.

    Args:
        model: Only to run the step on its own.
        method: "fast" is the simulation smoother of Durbin and Koopman (2002). "textbook" is the
            backward pass of Fruehwirth-Schnatter (1992), which has the same distribution and
            factorises two matrices at every time.
        with_initial: Draw the initial values in the same block, by the fast method.

    >>> smss.SMSS(model, steps=[NoiseHierarchy, IndicatorBlock, FFBS(method="textbook")])
    """

    needs_normal = True

    def __init__(
        self, model: Callable | None = None, *, method: str = "fast", with_initial: bool = False
    ) -> None:
        super().__init__(model)
        state_update(method)
        if with_initial and method != "fast":
            raise ValueError("with_initial needs method='fast'.")
        self.method, self.with_initial = method, with_initial

    def draws(self, layout: Layout) -> set[str]:
        if self.with_initial and (layout.fractional or "shrunk" in layout.per_block("kind")):
            raise ValueError("with_initial does not suit fractional or shrinkage priors.")
        return {"states"} if layout.num_states else set()

    @property
    def update(self) -> Update:
        return draw_states_and_initial if self.with_initial else state_update(self.method)
