"""Exchange a common level for a common slope, in all series at once.

The two explain much the same, but series by series no chain would get from one to the other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betaln

from smss_jax._jax.trees import choose
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.kernels.own_sites import moves, targets
from smss_jax.kernels.panel.chains import PanelChain, misfit
from smss_jax.kernels.panel.few import log_slabs
from smss_jax.kernels.panel.pooled import pool_several
from smss_jax.kernels.panel.rates import rate_shapes
from smss_jax.ssm.joint import joined, waiting
from smss_jax.ssm.panel import Panel
from smss_jax.variates.uniforms import uniforms

_STEPS = 4

_RATIOS = 3.0, 60.0
"""The range of the ratio of a level's scale to that of a slope which explains as much."""


def draw_ratio(uniform: Array) -> Array:
    """Draw the factor by which a slope's scale becomes a level's. The same one undoes the swap."""
    return _RATIOS[0] * (_RATIOS[1] / _RATIOS[0]) ** uniform


def swap_trends(
    sources: tuple[int, int], key: Array, chain: PanelChain, panel: Panel
) -> PanelChain:
    """Swap each series' loadings on a shared level and slope, with both paths integrated out.

    The loadings of all series are multiplied by one matrix, and so are their pooled observations.
    """
    for_pool, for_steps, for_states = jax.random.split(key, 3)
    columns = {
        number: np.array([x.column(link) for k in sources for link in x.links if link.source == k])
        for number, x in enumerate(panel.cohorts)
        if any(link.source in sources for link in x.links)
    }
    loadings = {k: chain.series[k].params.coefficients[:, own] for k, own in columns.items()}
    shared = [chain.shared[source].params for source in sources]
    matrices = [panel.shared[source].system.matrices for source in sources]
    views = jnp.hstack([x.scaled(y.coefficients) for x, y in zip(matrices, shared, strict=True)])
    kind_of, rows = np.repeat([0, 1], [x.states.shape[1] for x in shared]), 2 * len(views)
    blocks = [waiting(each.dynamics, np.arange(0, rows, 2), rows) for each in matrices]
    dynamics = Dynamics(*map(joined, zip(*blocks, strict=True)))
    pooled, weights = pool_several(for_pool, panel, chain.over_series(panel, misfit), sources)

    def on_states(matrix: Array) -> Array:
        return ((pooled[..., :-1] @ matrix)[..., kind_of] * views[:, None]).reshape(rows, -1)

    present = jnp.hstack([each.states[1:] for each in shared]).repeat(2, 0)
    response = pooled[..., -1].ravel() + (on_states(jnp.eye(2)) * present).sum(1)

    def model(matrix: Array) -> LinearModel:
        design, none = jnp.zeros((rows, 0)), jnp.zeros(0)
        data = on_states(matrix), weights.ravel(), design, response
        return LinearModel(dynamics, *data, none, none, none > 0)

    def at(matrix: Array) -> PanelChain:
        moved = chain
        for number, own in columns.items():
            params, values = chain.series[number].params, loadings[number] @ matrix
            places = panel.cohorts[number].layout.block_of[own]
            params = params._replace(
                coefficients=params.coefficients.at[:, own].set(values),
                included=params.included.at[:, places].set(values != 0),
            )
            moved = moved.with_series(number, params)
        return moved

    def log_posterior(matrix: Array) -> Array:
        moved = at(matrix)
        slabs = moved.over_series(panel, lambda _, own, system: log_slabs(own, system))
        # The last term is the Jacobian of the loadings that are not zero.
        counts = sum((own != 0).sum(0) for own in loadings.values())
        log_prior = sum(each.sum() for each in slabs) + betaln(*rate_shapes(moved, panel).T).sum()
        log_prior += (counts * jnp.log(matrix.sum(1))).sum()
        return log_prior + targets.log_evidence(model(matrix), False)

    def step(now: tuple[Array, Array], uniform: Array) -> tuple[tuple, None]:
        ratio = draw_ratio(uniform[0])
        swapped = now[0] @ jnp.array([[0, 1 / ratio], [ratio, 0]])
        # The first step scores the present loadings, so that the filter is compiled only once.
        score = log_posterior(matrix := jnp.where(now[1] > -jnp.inf, swapped, now[0]))
        return choose(jnp.log(uniform[1]) < score - now[1], (matrix, score), now), None

    (uniform,) = uniforms(for_steps, (_STEPS + 1, 2))
    matrix, score = lax.scan(step, (jnp.eye(2), jnp.array(-jnp.inf)), uniform)[0]
    states = moves.draw_linear(for_states, model(matrix))[1]
    states, after = states[np.pad(np.arange(1, rows + 1, 2), (1, 0))], at(matrix)
    for kind, (source, old) in enumerate(zip(sources, shared, strict=True)):
        after = after.with_shared(source, old._replace(states=states[:, kind_of == kind]))
    return choose(jnp.isfinite(score), after, chain)
