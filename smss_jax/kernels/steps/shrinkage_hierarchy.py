"""The hyperparameters of shrinkage priors, with the local variances integrated out."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax import compile_whole, fusible
from smss_jax.kernels.step import Step
from smss_jax.model.priors.normal_gamma import LARGEST_SHAPE, VARIANCE_UNIFORMS
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.densities import shrunk
from smss_jax.ssm.layout import Group, Layout
from smss_jax.ssm.unknowns import at_hypers, constrain_one, with_coordinates
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.slices import SLICE_UNIFORMS, slice_move
from smss_jax.variates.uniforms import uniforms

_WIDTH = 4.0
"""The width of the slice's first interval, in unconstrained coordinates."""

_WIDEST_LOG = 600.0
"""Floats hold no hyperparameter whose log is much larger."""


def _learnt(layout: Layout, key: str) -> dict[Group, int]:
    """Find the groups that learn a hyperparameter, each with its place in `Layout.hypers`."""
    places = {group: layout.hyper_place(group, key) for group in layout.groups}
    return {group: place for group, place in places.items() if place is not None}


def _move(
    uniform: Array, hypers: Array, system: StateSpace, key: str, each: Callable[[StateSpace], Array]
) -> Array:
    """Slice one hyperparameter of all groups at once. `each` is its likelihood by coefficient."""
    layout, learnt = system.layout, _learnt(system.layout, key)
    places = [layout.hypers[place].coordinates.first for place in learnt.values()]
    columns = np.flatnonzero(layout.traits.shrinks)
    members = np.array([(g.columns.first <= columns) & (columns < g.columns.stop) for g in learnt])

    def log_density(free: Array) -> Array:
        terms = each(at_hypers(system, with_coordinates(hypers, places, free)))
        priors = [system.priors.hypers[place] for place in learnt.values()]
        log_priors = jnp.stack([constrain_one(prior, free[i])[1] for i, prior in enumerate(priors)])
        density = log_priors + fusible.sum(jnp.where(members, terms, 0), 1)
        return jnp.where(jnp.abs(free) < _WIDEST_LOG, density, -jnp.inf)

    widths = jnp.full(len(places), _WIDTH)
    if key == "shrinkage":
        # Its log has a left tail of length 1 / (shape x coefficients), which can be hundreds.
        firsts, sizes = np.array([(g.columns.first, g.columns.size) for g in learnt]).T
        tails = 1 / (shrunk(at_hypers(system, hypers), firsts).shape * sizes)
        widths *= jnp.minimum(2 + 2 * tails, _WIDEST_LOG)
    moved = slice_move(uniform[:, : len(places)], log_density, hypers[np.array(places)], widths)
    return with_coordinates(hypers, places, moved)


@compile_whole
def draw_shrinkage(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw the shape and the shrinkage, and then the triple gamma's local rates and tail.

    The first two are steps (d) and (e) of the 2019 paper.
    """
    layout, hypers = system.layout, params.hypers
    columns, tailed = np.flatnonzero(layout.traits.shrinks), _learnt(layout, "local")
    count, groups = len(columns), [group for group in layout.groups if group.traits.shrinks]
    for_slices, for_sizes, for_variances, for_locals = uniforms(
        key,
        (2 + bool(tailed), SLICE_UNIFORMS, len(groups)),
        (count,),
        (VARIANCE_UNIFORMS * bool(tailed), count),
        (GAMMA_UNIFORMS * bool(tailed), count),
    )
    values, free = params.coefficients[columns], params.included[layout.block_of[columns]]
    sizes = shrunk(system, columns).sizes(for_sizes, values)

    def of_sizes(moved: StateSpace) -> Array:
        prior = shrunk(moved, columns)
        density = prior._replace(shape=jnp.minimum(prior.shape, LARGEST_SHAPE)).log_density(sizes)
        return jnp.where(prior.shape > LARGEST_SHAPE, -jnp.inf, jnp.where(free, density, 0))

    for uniform, name in zip(for_slices, ("shape", "shrinkage"), strict=False):
        if _learnt(layout, name):
            hypers = _move(uniform, hypers, system, name, of_sizes)
    if not tailed:
        return params._replace(hypers=hypers)

    system = at_hypers(system, hypers)
    own_hypers = system.priors_of(columns).hyperparameters
    prior, tails = shrunk(system, columns), own_hypers["tail"]
    pull = prior.draw_log_variances(for_variances, values) + prior.log_rate
    pull = jnp.where(free, pull - jnp.log(own_hypers["local"]), -jnp.inf)
    logs = log_gamma(for_locals, tails + free * prior.shape) - jnp.logaddexp(jnp.log(tails), pull)
    logs = jnp.maximum(logs, -_WIDEST_LOG)
    for group, place in tailed.items():
        own = np.flatnonzero((group.columns.first <= columns) & (columns < group.columns.stop))
        hypers = with_coordinates(hypers, range(*layout.hypers[place].coordinates), logs[own])

    def of_locals(moved: StateSpace) -> Array:
        tail = moved.priors_of(columns).hyperparameters["tail"]
        return tail * (jnp.log(tail) + logs - jnp.exp(logs)) - gammaln(tail)

    if _learnt(layout, "tail"):
        hypers = _move(for_slices[2], hypers, system, "tail", of_locals)
    return params._replace(hypers=hypers)


class ShrinkageHierarchy(Step):
    """Draw the hyperparameters of shrinkage priors, by slice sampling.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Lasso(), scale=smss.Lasso())
        ...     numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> steps = [kernels.CollapsedMove(), kernels.ShrinkageHierarchy()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        learns = any(_learnt(layout, key) for key in ("shape", "shrinkage", "local"))
        return {"shrinkage"} if learns else set()

    move = staticmethod(draw_shrinkage)
