"""The deviance information criterion (Proietti and Grassi, equation 1.5.1)."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole, fusible
from smss_jax._jax.devices import computing
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.ssm import StateSpace
from smss_jax.ssm.unknowns import at_hypers, at_unknowns, unconstrain
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.recording import Call


class DevianceParameters(NamedTuple):
    """The parameters of the likelihood that has the states integrated out."""

    initial: Values
    state_scales: Values
    """The scale of each state, with the sign that the likelihood ignores made positive."""
    sigma: Values
    others: dict[str, Values]


@compile_whole
def _deviance(system: StateSpace, initial: Array, state_scales: Array, sigma: Array) -> Array:
    """Return -2 log p(y | initial values, scales, sigma), with the states integrated out."""
    weights = system.data.weights / sigma**2
    residuals = system.residuals(initial)
    loadings = system.matrices.loadings * state_scales
    filtered = kalman_filter(system.matrices.dynamics, loadings, weights, residuals[:, None])
    constant = fusible.sum(jnp.where(weights > 0, jnp.log(2 * np.pi / weights), 0))
    return constant + filtered.log_det + filtered.gram[0, 0]


def _points(system: StateSpace, draws: Mapping[str, np.ndarray]) -> DevianceParameters:
    """Gather from the draws of the sites the parameters of the deviance."""
    layout = system.layout
    count = len(draws[layout.groups[0].site])
    coefficients = np.hstack([draws[group.site].reshape(count, -1) for group in layout.groups])
    initial, scales = np.split(coefficients, [layout.num_initial], axis=1)
    state_scales = scales @ system.matrices.scale_map.values.T
    clusters = layout.sign_clusters(with_scales=False)[0]
    for cluster in np.unique(clusters):
        own = state_scales[:, clusters == cluster]
        leading = own[np.arange(count), (own != 0).argmax(1)]
        state_scales[:, clusters == cluster] = own * np.sign(leading)[:, None]
    others = (*layout.user_sites, *(unknown.site for unknown in layout.unknowns + layout.hypers))
    sigma = draws[layout.noise] if layout.noise else np.ones(count)
    return DevianceParameters(initial, state_scales, sigma, {name: draws[name] for name in others})


def _evaluator(system: StateSpace, call: Call) -> Callable[[DevianceParameters], Array]:
    """Return a function that computes the deviance at each of a batch of points."""
    layout = system.layout

    def one(point: DevianceParameters) -> Array:
        moved = system
        if layout.user_sites:
            moved = extract(layout, call, {name: point.others[name] for name in layout.user_sites})
        moved = at_unknowns(moved, unconstrain(moved, np.zeros(layout.num_unknowns), point.others))
        hypers = unconstrain(moved, np.zeros(layout.num_hypers), point.others, hypers=True)
        moved = at_hypers(moved, hypers)
        return _deviance(moved, *point[:3])

    return lambda points: jax.lax.map(one, points)


def dic(
    system: StateSpace, call: Call, draws: Mapping[str, np.ndarray], members: list[np.ndarray]
) -> np.ndarray:
    """Return the DIC and the effective number of parameters of each set of draws in `members`."""
    if system.layout.family.uniforms or system.layout.volatility:
        raise ValueError(
            "DIC integrates the states out, which needs normal observations of constant "
            "variance. Compare these models by their probabilities or scores."
        )
    if system.layout.breaks or system.layout.outliers:
        raise ValueError(
            "DIC needs the posterior mean of each parameter, and the times of events and outliers "
            "have none. Compare these models by their probabilities or scores."
        )
    if not system.layout.groups:
        raise ValueError(
            "The states of a model without components are its own sites, at whose mean DIC has no "
            "meaning. Compare such models by az.loo, or by their evidence."
        )
    points = _points(system, draws)
    means = [
        jax.tree.map(lambda x, own=own: x[own].mean(0, keepdims=True), points) for own in members
    ]
    used = jax.tree.map(lambda x: x[np.concatenate(members)], points)
    with computing():
        both = jax.tree.map(lambda *each: np.concatenate(each), *means, used)
        deviances = np.asarray(_evaluator(system, call)(both))
    at_means, *each = np.split(deviances, np.cumsum([len(members), *map(len, members)])[:-1])
    average = np.array([own.mean() for own in each])
    return np.column_stack([2 * average - at_means, average - at_means])
