"""Change whether a few series share trends, with those and their own trends integrated out.

One filter takes those series one after another, and then the pooled observations of all others. A
level and a slope can stand in for one another, so the move takes both *kinds* of trend together.
Its *sizes* have the axes (kind, own scale or loading, series).
"""

from collections.abc import Sequence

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
from smss_jax.kernels.panel.pooled import pool_several
from smss_jax.kernels.panel.ridges import with_change
from smss_jax.kernels.panel.swapping import draw_ratio
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.joint import joined, waiting
from smss_jax.ssm.panel import Panel
from smss_jax.variates.uniforms import normal, uniforms

MOST_STATES = 2
"""A component with more states than a slope has would make the filter slow."""

_STEPS = 7
_JITTER = 0.15
"""The spread of the log of a proposed radius."""

_SWAPS = 0.3
"""The share of the proposals that exchange the two kinds."""


def _columns(system: StateSpace, parts: Sequence[int], loadings: np.ndarray) -> np.ndarray:
    """Return the initial values that are integrated out too: the twins', and the first of all."""
    groups = (system.layout.parts[part].initial for part in (0, *parts))
    single = [group.columns.first for group in groups if group and group.columns.size == 1]
    return np.setdiff1d(single, loadings).astype(int)


def _divided(sizes: Array, uniform: Array, kind: Array) -> tuple[Array, Array]:
    """Keep about the variance of each series' trend of one kind, and divide it anew.

    Return the sizes, and what the proposal adds to the log of the acceptance ratio.
    """
    radius = jnp.hypot(*sizes[kind])
    moving = (uniform[3] < 2 / 3) & (radius > 0)
    drawn = jnp.stack(turned(uniform, radius * jnp.exp(_JITTER * normal(uniform[2])))[1:])
    weight = jnp.where(moving, log_turn_weight(*drawn) - log_turn_weight(*sizes[kind]), 0).sum()
    return sizes.at[kind].set(jnp.where(moving, drawn, sizes[kind])), weight


def _swapped(sizes: Array, uniform: Array) -> tuple[Array, Array]:
    """Exchange the own scales, the loadings or both between the two kinds, and rescale them.

    The same uniforms undo it. Return the sizes and the log Jacobian.
    """
    ratio = draw_ratio(uniform[0, 0])
    moving = jnp.stack([uniform[1, 0] < 2 / 3, uniform[1, 0] > 1 / 3])[:, None]
    first, second = ((sizes != 0) & moving).sum((1, 2))
    after = jnp.where(moving, jnp.stack([sizes[1] * ratio, sizes[0] / ratio]), sizes)
    return after, (second - first) * jnp.log(ratio)


def share_trends(kinds: Sequence[Twins], key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Move the own scales and the loadings of two series, or of three if there are no more.

    There are one or two `kinds`, of one cohort, and the smoother one comes last.
    """
    for_choice, for_pool, for_slabs, for_steps, for_states = jax.random.split(key, 5)
    number, cohort = kinds[0].cohort, panel.cohorts[kinds[0].cohort]
    few = Few.choose(for_choice, chain, panel, kinds, 3 if panel.sizes[number] == 3 else 2)
    layout, count, params = cohort.layout, len(few.positions), few.chains.params
    parts, links = [each.part for each in kinds], [cohort.links[each.link] for each in kinds]
    sources, twins = [link.source for link in links], [layout.parts[part] for part in parts]
    loadings = np.array([cohort.column(link) for link in links])
    scales = np.array([twin.scale.columns.first for twin in twins if twin.scale])
    columns = _columns(few.systems, parts, loadings)
    # The states of the twins lie side by side, and so do those of the shared trends.
    places = np.concatenate([np.arange(layout.num_states)[twin.states.at] for twin in twins])
    kind_of = np.repeat(np.arange(len(kinds)), [twin.states.size for twin in twins])
    shared = [chain.shared[source].params for source in sources]
    matrices = [panel.shared[source].system.matrices for source in sources]
    views = jnp.hstack([x.scaled(y.coefficients) for x, y in zip(matrices, shared, strict=True)])
    sizes = params.coefficients.T[np.stack([scales, loadings], 1)]

    misfits = chain.over_series(panel, misfit)
    own = jax.tree.map(lambda leaf: leaf[few.positions], misfits[number])
    others = misfits[number].precisions.at[few.positions].set(0)
    misfits[number] = misfits[number]._replace(precisions=others)
    pooled, weights = pool_several(for_pool, panel, misfits, sources)

    def describe(params: Parameters, system: StateSpace, key: Array) -> tuple:
        """Return the twins' loadings at scales of 1, and the `columns` with their priors."""
        model = targets.from_present(params, system, moves.draw_log_multiples(key, params, system))
        unit = system.matrices.scaled(jnp.ones(layout.num_scales))[:, places]
        return unit, model.design[:, columns], *(each[columns] for each in model[5:])

    units, design, *prior = few.each(describe, jax.random.split(for_slabs, count))
    width = count + len(kinds)
    rows = width * layout.length
    blocks = [waiting(each.dynamics, np.arange(0, rows, width), rows) for each in matrices]
    dynamics = Dynamics(*(joined(each * (count + 1)) for each in zip(*blocks, strict=True)))

    def apart(values: Array) -> Array:
        """Lay the series' columns side by side, each zero outside its series' rows."""
        spread = jnp.eye(width, count)[None, :, :, None] * values.swapaxes(0, 1)[:, None]
        return spread.reshape(rows, count * values.shape[2])

    def on_states(sizes: Array) -> Array:
        """Return each row's loadings on the states: those of each series, and then the shared."""
        direct = jnp.broadcast_to(sizes[:, 1].T, (layout.length, count, len(kinds)))
        common = jnp.hstack([direct, pooled[..., :-1]])[..., kind_of] * views[:, None]
        return jnp.hstack([apart(sizes[kind_of, 0].T[:, None] * units), common.reshape(rows, -1)])

    present = jnp.hstack([*params.states[..., places], *(each.states for each in shared)])
    response = jnp.hstack([own.residuals.T, pooled[..., -1]]).ravel()
    response += (on_states(sizes) * present[1:].repeat(width, 0)).sum(1)
    precisions = jnp.hstack([own.precisions.T, weights]).ravel()

    def model(sizes: Array) -> LinearModel:
        each = map(jnp.ravel, prior)
        return LinearModel(dynamics, on_states(sizes), precisions, apart(design), response, *each)

    def with_sizes(params: Parameters, system: StateSpace, sizes: Array) -> Parameters:
        for pair, part, column in zip(sizes, parts, loadings.tolist(), strict=True):
            params = with_twins(params, system, pair[0], pair[1], part, column)
        return params

    def at(sizes: Array) -> Parameters:
        return few.each(with_sizes, jnp.moveaxis(sizes, 2, 0))

    def step(now: tuple[Array, Array], uniform: Array) -> tuple[tuple, None]:
        (before, log_posterior), (for_kind, for_swap, for_judging) = now, uniform[4:, 0]
        proposed = _divided(before, uniform, (for_kind * len(kinds)).astype(int))
        if len(kinds) == 2:
            proposed = choose(for_swap < _SWAPS, _swapped(before, uniform), proposed)
        # The first step scores the present sizes, so that the filter is compiled only once.
        after, weight = choose(log_posterior > -jnp.inf, proposed, (before, jnp.zeros(())))
        score = few.log_prior(at(after)) + targets.log_evidence(model(after), False)
        accept = jnp.log(for_judging) < score - log_posterior + weight
        return choose(accept, (after, score), now), None

    (uniform,) = uniforms(for_steps, (_STEPS + 1, 7, count))
    sizes, log_posterior = lax.scan(step, (sizes, jnp.array(-jnp.inf)), uniform)[0]
    change, states = moves.draw_linear(for_states, model(sizes))
    states = states[np.pad(np.arange(1, rows + 1, width), (1, 0))]
    states = states.reshape(len(states), count + 1, -1).swapaxes(0, 1)
    moved = with_change(at(sizes), columns, change.reshape(count, len(columns)))
    moved = moved._replace(states=moved.states.at[..., places].set(states[:count]))
    after = few.put_back(chain, moved)
    for kind, (source, old) in enumerate(zip(sources, shared, strict=True)):
        after = after.with_shared(source, old._replace(states=states[count][:, kind_of == kind]))
    return choose(jnp.isfinite(log_posterior), after, chain)
