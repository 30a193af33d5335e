"""Move the shared paths along the directions in which the series' own parts can make up for them.

Given a series' own level, its data fix a shared level closely, however little it says of how the
two divide. These moves change both at once, at a cost that is linear in the number of series.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, dot
from smss_jax.gaussian.filtering import kalman_filter
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.recursion import run_states
from smss_jax.gaussian.regression import add_prior, eliminate, solve
from smss_jax.gaussian.smoothing import SMOOTHERS
from smss_jax.kernels.chain import Chain
from smss_jax.kernels.own_sites.moves import draw_log_multiples
from smss_jax.kernels.own_sites.targets import from_present
from smss_jax.kernels.panel.chains import Misfit, PanelChain, misfit
from smss_jax.kernels.panel.pooled import pool
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.joint import own_columns, reach, weights_on
from smss_jax.ssm.panel import Member, Panel
from smss_jax.ssm.parameters import innovations, split_coefficients
from smss_jax.variates.uniforms import normals, paired, uniforms


def _normals(key: Array, count: int) -> Array:
    """Draw standard normals."""
    return normals(*uniforms(key, (paired(count),)))[:count]


@compile_whole
def _draw_states(key: Array, model: LinearModel) -> Array:
    """Draw the states of a model whose response holds no effect of its regressors."""
    smoother = SMOOTHERS["fast"]
    noise = _normals(key, smoother.num_normals(model.dynamics, len(model.weights)))
    return smoother.draw(noise, model.dynamics, model.loadings, model.weights, model.response)


def with_change(params: Parameters, columns: np.ndarray, change: Array) -> Parameters:
    """Add a change to the initial values at some positions."""
    return params._replace(coefficients=params.coefficients.at[..., columns].add(change))


def without_loadings(model: LinearModel, member: Member) -> LinearModel:
    """Hold the loadings of a series' model, which is measured from its present initial values."""
    kept = own_columns(member)
    each = {
        key: getattr(model, key)[..., kept] for key in LinearModel._fields[3:] if key != "response"
    }
    return model._replace(**each)


def largest_waves(system: StateSpace, count: int) -> np.ndarray:
    """Return orthonormal cosines in the innovations, at the frequencies that the path shows most.

    The axes are (time, innovation, wave).
    """
    transition, shocks = (np.asarray(each.first.values) for each in system.matrices.dynamics[:2])
    length, size = system.layout.length, shocks.shape[1]
    if not (count := min(count, length * size)):
        return np.zeros((length, size, 0))
    states = run_states(transition, shocks, shocks, np.zeros((length, size, size)))
    views = np.asarray(system.matrices.loadings)
    # The taper keeps the response of a trend, which never dies away, from leaking.
    responses = np.einsum("ts,tsi->ti", views, states) * np.hanning(2 * length)[length:, None]
    power = np.abs(np.fft.rfft(responses, 4 * length, axis=0)[1 : 2 * length : 2])
    frequency, shock = np.divmod(np.argsort(-power.ravel(), kind="stable")[:count], size)
    cosines = np.cos(np.pi * np.outer(np.arange(length) + 0.5, frequency + 0.5) / length)
    return np.sqrt(2 / length) * cosines[:, None] * (np.arange(size)[:, None] == shock)


@compile_whole
def _whiten(model: LinearModel, columns: Array) -> Array:
    """Return the standardised prediction errors of some columns."""
    filtered = kalman_filter(model.dynamics, model.loadings, model.weights, columns)
    return filtered.errors * jnp.sqrt(filtered.precisions)[:, None]


@compile_whole
def _eliminate(gram: Array, mean: Array, precision: Array, active: Array) -> tuple[Array, Array]:
    """Integrate out the first coefficients. Return the Gram matrix of the rest, and the factor."""
    others = (0, len(gram) - 1 - len(mean))
    bordered = add_prior(gram, jnp.pad(mean, others), jnp.pad(precision * active, others))
    found = eliminate(bordered, len(mean), active)
    return found.rest, found.rows


@compile_whole
def _solve(key: Array, rows: Array, active: Array) -> Array:
    """Draw coefficients from the factor of their posterior."""
    return solve(rows, active, _normals(key, len(active))) if len(active) else jnp.zeros(0)


def move_waves(waves: Sequence[Values], key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Draw the shared initial values and some waves, with the series' own parts integrated out.

    A wave's amplitude is a standard normal, independent of the rest of the innovations. So it is
    one more coefficient of a regression in every series. The own parts are then drawn again.
    """
    for_shared, for_series, for_change = jax.random.split(key, 3)
    columns, responses, priors = [], [], []
    for source, (member, own) in enumerate(zip(panel.shared, chain.shared, strict=True)):
        system, wave = at_parameters(member.system, own.params), waves[source]
        multiples = draw_log_multiples(jax.random.fold_in(for_shared, source), own.params, system)
        model, count = from_present(own.params, system, multiples), wave.shape[2]
        states = jnp.zeros((len(wave), system.layout.num_states, count))
        if count:
            run = partial(run_states, *model.dynamics[:2], jnp.zeros(states.shape[1]))
            states = jax.vmap(compile_whole(run), 2, 2)(jnp.asarray(wave))
        amplitudes = (innovations(own.params, system)[..., None] * wave).sum((0, 1))
        columns.append(jnp.hstack([model.design, (model.loadings[..., None] * states).sum(1)]))
        responses.append(states)
        added = -amplitudes, np.ones(count), np.ones(count, bool)
        priors.append([jnp.append(*pair) for pair in zip(model[5:], added, strict=True)])
    mean, precision, active = map(jnp.concatenate, zip(*priors, strict=True))
    paths = chain.paths(panel)

    def score(total: Array, each: tuple[Array, Member, Chain]) -> tuple[Array, tuple]:
        key, member, (params, *_) = each
        system = at_parameters(member.given(paths), params)
        model = from_present(params, system, draw_log_multiples(key, params, system))
        model, weights = without_loadings(model, member), member.with_loadings(params.coefficients)
        shared = jnp.hstack([reach(member, weights, *each) for each in enumerate(columns)])
        white = _whiten(model, jnp.column_stack([model.design, shared, model.response]))
        gram, rows = _eliminate(white.T @ white, *model[5:])
        return total + gram, (model, shared, rows)

    def redraw(change: Array, each: tuple[Array, tuple]) -> tuple[Array, Array]:
        (for_initial, for_states), (model, shared, rows) = each
        count = len(model.mean)
        target = rows[:, -1] - dot(change, rows[:, count:-1].T)
        initial = _solve(for_initial, jnp.column_stack([rows[:, :count], target]), model.active)
        left = model.response - dot(change, shared.T) - dot(initial, model.design.T)
        return initial, _draw_states(for_states, model._replace(response=left))

    total, scored = jnp.zeros((len(mean) + 1,) * 2), {}
    for number, (cohort, own) in enumerate(zip(panel.cohorts, chain.series, strict=True)):
        if cohort.links:
            keys = jax.random.split(jax.random.fold_in(for_series, number), (len(cohort.pools), 3))
            total, found = lax.scan(score, total, (keys[:, 0], cohort, own))
            scored[number] = keys[:, 1:], found
    change = _solve(for_change, _eliminate(total, mean, precision, active)[1], active)

    moved = chain
    for number, each in scored.items():
        initial, states = lax.map(partial(redraw, change), each)
        params = with_change(
            chain.series[number].params, own_columns(panel.cohorts[number]), initial
        )
        moved = moved.with_series(number, params._replace(states=states))
    changes = jnp.split(change, np.cumsum([each.shape[1] for each in columns]))
    for source, (own, states) in enumerate(zip(chain.shared, responses, strict=True)):
        initial, amplitudes = jnp.split(changes[source], [panel.shared[source].layout.num_initial])
        params = with_change(own.params, np.arange(len(initial)), initial)
        states = params.states.at[1:].add((states * amplitudes).sum(2))
        moved = moved.with_shared(source, params._replace(states=states))
    return moved


def _absorbing(
    source: int,
    part: int,
    views: Array,
    least: Array,
    member: Member,
    chain: Chain,
    found: Misfit,
) -> Array:
    """Return the multiple of a change of the shared states by which a series' twin can undo it.

    It is zero if no multiple does, or if the twin's innovations are below `least` times the noise.
    """
    system, states = member.system, member.layout.parts[part].states.at
    own = system.matrices.scaled(split_coefficients(chain.params, system)[1])[:, states]
    own = jnp.where(found.precisions[:, None] > 0, own, 0)
    shared = weights_on(member, found.weights, source) * views * (found.precisions[:, None] > 0)
    ratio = (own * shared).sum() / (own**2).sum()
    exact = jnp.abs(shared - ratio * own).max() <= 1e-11 * jnp.abs(shared).max()
    size = (found.precisions[:, None] * own**2).sum() / system.data.num_observed
    return jnp.where(exact & (size > least**2), ratio, 0)


def absorb(
    source: int, twins: Sequence[int | None], key: Array, chain: PanelChain, panel: Panel
) -> PanelChain:
    """Draw a shared component's states, holding the sum of it and its twin in some series.

    A *twin* is a series' own component with the same dynamics. The sums say no more than the priors
    of their terms do, which makes the change a process of the same kind with a smaller scale. The
    other series' data enter as in `pool`. A random threshold decides which series are which, since
    a small twin makes up only for slow changes.
    """
    for_threshold, for_pool, for_states = jax.random.split(key, 3)
    params = chain.shared[source].params
    system = at_parameters(panel.shared[source].system, params)
    views = system.matrices.scaled(split_coefficients(params, system)[1])
    least = 3 * (3.0 * system.layout.length) ** -jax.random.uniform(for_threshold)
    misfits, ratios = chain.over_series(panel, misfit), {}
    precision, pull = jnp.ones(()), -params.states
    for number, part in enumerate(twins):
        if part is None:
            continue
        cohort, own, found = panel.cohorts[number], chain.series[number], misfits[number]
        ratio = jax.vmap(partial(_absorbing, source, part, views, least))(cohort, own, found)
        ratios[number] = ratio[:, None, None], cohort.layout.parts[part].states.at
        precision += (ratio**2).sum()
        pull += (ratios[number][0] * own.params.states[..., ratios[number][1]]).sum(0)
        misfits[number] = found._replace(precisions=found.precisions * (ratio == 0)[:, None])
    wanted, weights = pool(for_pool, panel, misfits, source)
    centre, spread, nothing = pull / precision, precision**-0.5, jnp.zeros(0)
    left = wanted - (views * centre[1:]).sum(1)
    model = LinearModel(
        system.matrices.dynamics, spread * views, weights, views[:, :0], left, *[nothing] * 3
    )
    change = centre + spread * _draw_states(for_states, model)
    for number, (ratio, states) in ratios.items():
        own_params = chain.series[number].params
        moved = own_params.states.at[..., states].add(-ratio * change)
        chain = chain.with_series(number, own_params._replace(states=moved))
    return chain.with_shared(source, params._replace(states=params.states + change))
