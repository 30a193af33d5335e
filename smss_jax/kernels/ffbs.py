"""The states, given everything else."""

from collections.abc import Callable
from functools import cache, partial

import jax
from jax import Array

from smss_jax.gaussian.loops import compile_whole, dot
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels.base import Step, Update
from smss_jax.kernels.chain import Chain, split_coefficients
from smss_jax.modelling.problem import Layout, Problem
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
    """

    needs_normal = True

    def __init__(self, model: Callable | None = None, *, method: str = "fast") -> None:
        super().__init__(model)
        state_update(method)
        self.method = method

    def draws(self, layout: Layout) -> set[str]:
        return {"states"} if layout.num_states else set()

    @property
    def update(self) -> Update:
        return state_update(self.method)
