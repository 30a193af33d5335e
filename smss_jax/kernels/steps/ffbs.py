"""The states, given everything else."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from smss_jax._jax import compile_whole, dot
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels.step import Step
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.likelihood import linear
from smss_jax.ssm.parameters import Parameters, split_coefficients
from smss_jax.variates.uniforms import normals, paired, uniforms


def draw_states(key: Array, params: Parameters, system: StateSpace, method: str) -> Parameters:
    """Draw the states given all else: step (b) of the 2010 paper.

    States whose scale is zero have no loading, and so come from their prior.
    """
    smoother = SMOOTHERS[method]
    initial, scales = split_coefficients(params, system)
    dynamics, weights = system.matrices.dynamics, system.data.weights / params.sigma**2
    count = smoother.num_normals(dynamics, system.layout.length)
    noise = normals(*uniforms(key, (paired(count),)))[:count]
    loadings = system.matrices.scaled(scales)
    states = smoother.draw(noise, dynamics, loadings, weights, system.residuals(initial))
    return params._replace(states=states)


@compile_whole
def draw_states_and_initial(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw the states and the initial values jointly, as the 1992 report's path has both."""
    layout, (initial, scales) = system.layout, split_coefficients(params, system)
    count = layout.num_initial
    size = count + SMOOTHERS["fast"].num_normals(system.matrices.dynamics, layout.length)
    for_slabs, for_normals = uniforms(key, slab_uniforms(layout, count), (size,))
    model = linear(params, system, prior_variances(for_slabs, params, system, count)[:count])
    # Measured from the present values, so that the Gram matrix has no cancellation.
    model = model._replace(
        response=model.response - dot(initial, model.design.T), mean=model.mean - initial
    )
    change, states, _ = model.draw(normals(for_normals), model.marginal())
    return params._replace(coefficients=jnp.append(initial + change, scales), states=states)


def state_move(method: str) -> Callable[[Array, Parameters, StateSpace], Parameters]:
    """Return the draw of the states by one of the `SMOOTHERS`."""
    if method not in SMOOTHERS:
        raise ValueError(f"method must be one of {list(SMOOTHERS)}, not {method!r}.")
    move = partial(draw_states, method=method)
    return compile_whole(move) if method == "fast" else move


class FFBS(Step):
    """Draw all states jointly, by forward filtering and backward sampling.

    Args:
        model: A NumPyro model, needed only to run the step on its own.
        method: "fast" is the simulation smoother of Durbin and Koopman (2002). "textbook" is the
            backward pass of Fruehwirth-Schnatter (1992), which has the same distribution and
            factorises two matrices at every time.
        with_initial: Draw the initial values in the same block, by the fast method.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> steps = [
        ...     kernels.NoiseHierarchy(),
        ...     kernels.IndicatorBlock(),
        ...     kernels.FFBS(method="textbook"),
        ... ]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def __init__(
        self, model: Callable | None = None, *, method: str = "fast", with_initial: bool = False
    ) -> None:
        super().__init__(model)
        state_move(method)
        if with_initial and method != "fast":
            raise ValueError("with_initial needs method='fast'.")
        self.method, self.with_initial = method, with_initial

    def draws(self, layout: Layout) -> set[str]:
        if self.with_initial and (layout.fractional or layout.traits.shrinks.any()):
            raise ValueError("with_initial does not suit fractional or shrinkage priors.")
        return {"states"} if layout.num_states else set()

    def move(self, key: Array, params: Parameters, system: StateSpace) -> Parameters:
        move = draw_states_and_initial if self.with_initial else state_move(self.method)
        return move(key, params, system)
