"""Trade events against outlying values, without changing the predictor at any observation.

Each is drawn given the other, so by themselves they would keep a shift or a transient that is some
values off, beside outliers that make up for it; or a run of last values as outliers, which is a
shift. Two Metropolis-Hastings moves undo those. One slides an event by one time, at the size that
leaves its later effect as it is. The other adds or drops a level shift where the last run of
outliers begins. In both the outliers take up the difference, so a move is possible only where there
are some, and its ratio has nothing but priors and the Jacobian of the size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from smss_jax._jax.trees import choose
from smss_jax.model.distributions import log_slab_density
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.model.priors.outliers import log_size_densities
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.events import in_order
from smss_jax.ssm.parameters import Events
from smss_jax.variates.uniforms import normal

_SLIDES = 2

_ROUNDING = 1e-12

_SPREAD = 1 / 3
"""That of a new shift's size around the outliers' mean, in their smallest size: about the noise."""


def _can_trade(layout: Layout) -> bool:
    """Say whether a model has both level shifts and outlying values."""
    shifts = layout.breaks is not None and "level" in layout.breaks.event_kinds
    return shifts and layout.has_outlying_values


def trade_uniforms(layout: Layout) -> tuple[int, int]:
    """Return the shape of the uniforms that `traded_shifts` takes."""
    return (_SLIDES + 1) * _can_trade(layout), 3


def _trade(
    system: StateSpace, number: int, toggles: Array, uniform: Array, params: Parameters
) -> Parameters:
    """Make one move: a slide, or if it `toggles` the birth or the death of a last shift."""
    assert system.layout.breaks
    (candidates, sizes, effect), prior = params.events, system.priors.events
    shapes, seen, count = system.matrices.events, system.seen, params.events.count
    outliers, gain = params.outliers.effects[number], system.outlier_gains[number]
    classes, level = (
        system.priors.outliers[number].sizes,
        system.layout.breaks.event_kinds.index("level"),
    )

    # Neither move changes which values are outliers, and so where their last run begins.
    times = np.arange(len(seen))
    run = seen & (times > jnp.where(seen & (outliers == 0), times, -1).max())
    last_shift = run.argmax() * shapes.num_kinds + level
    dies, column = (candidates == last_shift).any(), run * shapes.columns(last_shift)
    slot = jnp.where(dies, (candidates == last_shift).argmax(), count)
    slot = jnp.where(toggles, slot, jnp.floor(uniform[0] * count).astype(int))
    old, step = candidates[slot], jnp.where(uniform[1] < 0.5, -1, 1)
    new = jnp.where(toggles, jnp.where(dies, -1, last_shift), old + step * shapes.num_kinds)
    decay = shapes.decay[shapes.source.ravel()[old]]
    growth = jnp.where(toggles | (decay == 0), 1, decay**step)

    # A birth proposes about the mean of the run, as it is without the shift.
    spread = _SPREAD * classes[0]
    centre = (column * gain * outliers).sum() / (column**2).sum() + dies * sizes[slot]
    size = jnp.where(old < 0, centre + spread * normal(uniform[0]), sizes[slot])
    change = growth * shapes.columns(new) - shapes.columns(old)
    change = size * jnp.where(abs(change) > _ROUNDING, change, 0)
    moved = jnp.where((change != 0) & (outliers != 0), outliers - change / gain, outliers)

    def log_prior(candidate: Array, size: Array, values: Array) -> Array:
        """Return the log prior of the event and the outliers, over that of the event's proposal."""
        densities = log_size_densities(values[:, None], np.ones(len(values)), classes)
        densities = jax.nn.logsumexp(densities, 1, params.outliers.shares[number])
        scale = prior.scales[candidate % shapes.num_kinds]
        log_size = log_slab_density((size / scale) ** 2, 1, SIZE_DF) - jnp.log(scale)
        log_size -= jnp.where(toggles, stats.norm.logpdf(size, centre, spread), 0)
        log_event = prior.log_rates.ravel()[candidate] + log_size
        crowding = prior.log_crowding[count - (old >= 0) + (candidate >= 0)]
        return densities.sum() + crowding + jnp.where(candidate >= 0, log_event, 0)

    inside = (old >= 0) & (new >= 0) & (new < prior.log_rates.size)
    possible = jnp.where(toggles, run.any() & (slot < len(sizes)), inside)
    # Two events of one time and kind are left alone, so that each move has one reverse.
    possible &= ((candidates == new) | (candidates == old)).sum(where=candidates >= 0) == (old >= 0)
    possible &= ~(seen & (change != 0) & (outliers == 0)).any()
    log_ratio = log_prior(new, growth * size, moved) - log_prior(old, size, outliers)
    log_ratio += jnp.log(growth)
    events = in_order(candidates.at[slot].set(new), sizes.at[slot].set(growth * size))
    draw = params.outliers._replace(effects=params.outliers.effects.at[number].set(moved))
    after = params._replace(events=Events(*events, effect + change), outliers=draw)
    return choose(possible & (jnp.log(uniform[2]) < log_ratio), after, params)


def traded_shifts(uniform: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Make a few such moves, in a model that has both. The system's response stays as it is."""
    if not _can_trade(system.layout):
        return params
    number = [part.spell for part in system.layout.outliers].index("value")
    system = jax.tree.map(jnp.asarray, system)

    def move(index: Array, params: Parameters) -> Parameters:
        return _trade(system, number, index == 0, uniform[index], params)

    return lax.fori_loop(0, len(uniform), move, params)
