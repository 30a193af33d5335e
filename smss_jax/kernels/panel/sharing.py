"""Change whether a few series share a trend, with it and their own trends integrated out.

One filter takes those series one after another, and then the pooled observation of all others. The
proposals keep about the variance of each series' trend, and divide it anew.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.trees import choose
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.kernels.own_sites import moves, targets
from smss_jax.kernels.panel.chains import PanelChain, misfit
from smss_jax.kernels.panel.few import Few, Twins, log_turn_weight, turned, with_twins
from smss_jax.kernels.panel.pooled import pool
from smss_jax.kernels.panel.ridges import with_change
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.joint import joined, waiting
from smss_jax.ssm.panel import Panel
from smss_jax.variates.uniforms import normal, uniforms

MOST_STATES = 2
"""A component with more states than a slope has would make the filter slow."""

_STEPS = 6
_JITTER = 0.15
"""The spread of the log of a proposed radius."""


def _columns(system: StateSpace, part: int) -> np.ndarray:
    """Return the initial values that are integrated out too: the twin's, and the first of all."""
    groups = system.layout.parts[0].initial, system.layout.parts[part].initial
    single = (group for group in groups if group and group.columns.size == 1)
    return np.unique([group.columns.first for group in single]).astype(int)


def share_trend(twins: Twins, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Move the own scales and the loadings of two series, or of three if there are no more."""
    for_choice, for_pool, for_slabs, for_steps, for_states = jax.random.split(key, 5)
    few = Few.choose(for_choice, chain, panel, twins, 3 if panel.sizes[twins.cohort] == 3 else 2)
    layout, count, params = few.systems.layout, len(few.positions), few.chains.params
    twin, shared = layout.parts[twins.part], chain.shared[few.source].params
    matrices, columns = panel.shared[few.source].system.matrices, _columns(few.systems, twins.part)
    columns = columns[columns != few.column]
    assert twin.scale
    sizes = params.coefficients[:, np.array([twin.scale.columns.first, few.column])].T
    views = matrices.scaled(shared.coefficients)
    path = (views * shared.states[1:]).sum(1)

    misfits = chain.over_series(panel, misfit)
    own = jax.tree.map(lambda leaf: leaf[few.positions], misfits[twins.cohort])
    others = misfits[twins.cohort].precisions.at[few.positions].set(0)
    misfits[twins.cohort] = misfits[twins.cohort]._replace(precisions=others)
    wanted, weights = pool(for_pool, panel, misfits, few.source)

    def parts(params: Parameters, system: StateSpace, key: Array) -> tuple:
        """Return a twin's loadings at a scale of 1, and the `columns` with their priors."""
        model = targets.from_present(params, system, moves.draw_log_multiples(key, params, system))
        unit = system.matrices.scaled(jnp.ones(layout.num_scales))[:, twin.states.at]
        return unit, model.design[:, columns], *(each[columns] for each in model[5:])

    units, design, *prior = few.each(parts, jax.random.split(for_slabs, count))
    trends = sizes[0, :, None] * (units * params.states[:, 1:, twin.states.at]).sum(2)
    response = jnp.vstack([own.residuals + trends + sizes[1, :, None] * path, wanted + path])
    rows = (count + 1) * layout.length
    block = waiting(matrices.dynamics, np.arange(0, rows, count + 1), rows)
    dynamics = Dynamics(*(joined([each] * (count + 1)) for each in block))

    def apart(values: Array) -> Array:
        """Lay the series' columns side by side, each zero outside its series' rows."""
        spread = jnp.eye(count + 1, count)[None, :, :, None] * values.swapaxes(0, 1)[:, None]
        return spread.reshape(rows, count * values.shape[2])

    def model(sizes: Array) -> LinearModel:
        common = (jnp.append(sizes[1], 1)[:, None] * views[:, None]).reshape(rows, -1)
        loadings = jnp.hstack([apart(sizes[0, :, None, None] * units), common])
        precisions = jnp.vstack([own.precisions, weights]).T.ravel()
        each = map(jnp.ravel, prior)
        return LinearModel(dynamics, loadings, precisions, apart(design), response.T.ravel(), *each)

    def at(sizes: Array) -> Parameters:
        return few.each(partial(with_twins, part=twins.part, column=few.column), *sizes)

    def step(now: tuple[Array, Array], uniform: Array) -> tuple[tuple, None]:
        (before, log_posterior), radius = now, jnp.hypot(*now[0])
        # The first step scores the present sizes, so that the filter is compiled only once.
        moving = (uniform[3] < 2 / 3) & (radius > 0) & (log_posterior > -jnp.inf)
        drawn = turned(uniform, radius * jnp.exp(_JITTER * normal(uniform[2])))[1:]
        after = jnp.where(moving, jnp.stack(drawn), before)
        score = few.log_prior(at(after)) + targets.log_evidence(model(after), False)
        weight = jnp.where(moving, log_turn_weight(*after) - log_turn_weight(*before), 0).sum()
        accept = jnp.log(uniform[4, 0]) < score - log_posterior + weight
        return choose(accept, (after, score), now), None

    first = sizes, jnp.array(-jnp.inf)
    (uniform,) = uniforms(for_steps, (_STEPS + 1, 5, count))
    sizes, log_posterior = lax.scan(step, first, uniform)[0]
    change, states = moves.draw_linear(for_states, model(sizes))
    states = states[np.pad(np.arange(1, rows + 1, count + 1), (1, 0))]
    states = states.reshape(len(states), count + 1, -1).swapaxes(0, 1)
    moved = with_change(at(sizes), columns, change.reshape(count, len(columns)))
    moved = moved._replace(states=moved.states.at[..., twin.states.at].set(states[:count]))
    after = few.put_back(chain, moved, shared._replace(states=states[count]))
    return choose(jnp.isfinite(log_posterior), after, chain)
