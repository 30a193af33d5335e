"""Draw a normal model's outliers by an exact Gibbs scan, with the states integrated out.

The initial values, the scales and sigma are held. From the last spell to the first, each draws its
class of size given the effects of all others, with its own effect and the rate integrated out, and
then draws its effect. `gaussian.spells` has the algebra. The shares of the classes, the rate and
its indicator follow, given the effects.
"""

import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, compile_whole, dot, fusible
from smss_jax.gaussian.filtering import Dynamics, kalman_filter, prediction_errors
from smss_jax.gaussian.spells import (
    Posteriors,
    Spells,
    back_through_spell,
    posteriors,
    sensitivities,
    spell_information,
)
from smss_jax.kernels.shift_trades import trade_uniforms, traded_shifts
from smss_jax.model.priors.outliers import SHARE_COUNTS, log_size_densities
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.parameters import OutlierDraw, split_coefficients
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import normal, uniforms

_SCANS = 3
"""The number of outliers moves by about its root in a scan, and a further scan costs a fraction of
the filter and the factorisations before the first."""


def _classes(uniform: Array, log_weights: Array) -> Array:
    """Draw an index along the first axis of some log weights, and mark it along that axis."""
    weights, count = jnp.exp(log_weights - fusible.max(log_weights)), len(log_weights)
    shape = count, count, *[1] * (weights.ndim - 1)
    totals = fusible.sum(weights[:, None] * np.tri(count).T.reshape(shape))
    index = fusible.sum((totals[:-1] < uniform * totals[-1]).astype(int))
    return np.arange(count).reshape(shape[1:]) == index


def drawn_spell(
    posterior: Posteriors, score: Array, log_odds: Array, uniform: Array, normals: Array
) -> tuple[Array, Array]:
    """Draw whether one spell is unusual, and its coefficients, which are zero if it is not.

    `log_odds` are the prior ones of each class against no effect.
    """
    whitened = fusible.sum(posterior.roots * score, 2)
    log_odds += posterior.log_shrinkage + fusible.sum(whitened**2, 1) / 2
    chosen = _classes(uniform, jnp.append(0.0, log_odds))
    by_class = fusible.sum(posterior.roots * (whitened + normals)[..., None], 1)
    return ~chosen[0], fusible.sum(jnp.where(chosen[1:, None], by_class, 0))


def scaled_spells(system: StateSpace, number: int) -> Spells:
    """Return the spells of one component, with shapes times what the model multiplies it by."""
    spells = system.matrices.outliers[number]
    gains = spells.by_spell(system.outlier_gains[number])
    return spells._replace(shapes=gains[..., None] * spells.shapes)


@compile_whole
def _filtered(dynamics: Dynamics, loadings: Array, weights: Array) -> tuple[Array, ...]:
    """Return the filter's gains and precisions, and the `sensitivities`. None needs the series."""
    filtered = kalman_filter(dynamics, loadings, weights, jnp.zeros((len(weights), 1)))
    both = filtered.gains, filtered.precisions
    return *both, *sensitivities(dynamics, loadings, *both)


@compile_whole
def _backward_pass(dynamics: Dynamics, count: Array, log_odds: Array, by_spell: tuple) -> Array:
    """Draw the coefficients of each spell in turn, of which `count` are unusual at first.

    `log_odds` are the prior ones of being unusual, for each number of other spells that are.
    """

    def back(carry: tuple[Array, Array], at: tuple) -> tuple[tuple, Array]:
        (states, count), (history, shapes, moved, posterior, before, *rest) = carry, at
        was_unusual, explained, log_shares, uniform, normals = rest
        states, smoothed = back_through_spell(dynamics, states, history)
        others = count - was_unusual
        score = dot(smoothed, shapes) + explained
        unusual, after = drawn_spell(
            posterior, score, log_odds[others] + log_shares, uniform, normals
        )
        return (states - fusible.sum(moved * (after - before), 1), others + unusual), after

    last = jnp.zeros(len(dynamics.transition.spans)), count
    return lax.scan(back, last, by_spell, reverse=True)[1]


class _Scan(NamedTuple):
    """What the scans of one component share, since none of it depends on the outliers."""

    shapes: Array
    information: Array
    moved: Array
    posteriors: Posteriors


def _prepared(params: Parameters, system: StateSpace) -> tuple[tuple[Array, ...], list[_Scan]]:
    """Return the filter's loadings, gains and precisions, and the `_Scan` of each component."""
    dynamics = system.matrices.dynamics
    loadings = system.matrices.scaled(split_coefficients(params, system)[1])
    gains, precisions, *both = _filtered(dynamics, loadings, system.data.weights / params.sigma**2)
    scans = []
    for number, prior in enumerate(system.priors.outliers):
        scaled = scaled_spells(system, number)
        information, moved = spell_information(dynamics, scaled, loadings, gains, *both)
        factors = posteriors(information, prior.sizes)
        scans.append(_Scan(jnp.asarray(scaled.shapes), information, moved, factors))
    return (loadings, gains, precisions), scans


def _joint_effect(system: StateSpace, effects: Iterable[Array]) -> Values:
    """Return what the effects of all components of outliers add to the linear predictor."""
    return sum(map(operator.mul, system.outlier_gains, effects))


def _scanned_effects(
    lots: list[Array], draw: OutlierDraw, system: StateSpace, residuals: Array, prepared: tuple
) -> Array:
    """Return the new effects of all components, from each one's uniforms.

    The `residuals` are the response less the initial values' effect, but with that of the outliers.
    """
    dynamics, ((loadings, gains, precisions), scans) = system.matrices.dynamics, prepared
    effects = list(draw.effects)
    for number, (prior, scan) in enumerate(zip(system.priors.outliers, scans, strict=True)):
        spells, old, uniform = system.matrices.outliers[number], effects[number], lots[number]
        before = spells.coefficients(old)
        left = residuals - _joint_effect(system, effects)
        errors = compile_whole(prediction_errors)(dynamics, loadings, gains, left)
        timed = loadings, gains, precisions * errors, dynamics.by_time
        # With the rate integrated out, the spells are draws from an urn.
        others, total = np.arange(len(before) + 1), prior.usual_count + prior.possible.sum() - 1
        odds = jnp.where(others > 0, others + 1, prior.present_given_none) / (total - others)
        was_unusual = before.any(1).astype(int)
        by_spell = (
            (spells.times, *jax.tree.map(spells.by_spell, timed)),
            scan.shapes,
            scan.moved,
            scan.posteriors,
            before,
            was_unusual,
            (scan.information * before[:, None]).sum(2),
            jnp.where(prior.possible[:, None], jnp.log(draw.shares[number]), -jnp.inf),
            uniform[:, 0],
            normal(uniform[:, 1:]),
        )
        log_odds = jnp.log(jnp.where(total > others, odds, 1))
        after = _backward_pass(dynamics, was_unusual.sum(), log_odds, by_spell)
        new = spells.effects(after, len(old))
        # Rounding can spoil a factorisation, where a size is a hundred million times the noise.
        effects[number] = jnp.where(jnp.isfinite(new).all(), new, old)
    return jnp.stack(effects)


def rate_uniforms(system: StateSpace) -> list[tuple[int, ...]]:
    """Return the shapes of the uniforms that `given_effects` takes."""
    count = len(system.priors.outliers)
    gammas = GAMMA_UNIFORMS, count, len(SHARE_COUNTS) + 2
    return [gammas, (count,), *(prior.possible.shape for prior in system.priors.outliers)]


def drawn_classes(
    uniform: Array, coefficients: Array, ranks: Values, sizes: Values, shares: Array
) -> Array:
    """Draw the class of each unusual spell given its coefficients, and mark it on a first axis."""
    log_weights = log_size_densities(coefficients, ranks, sizes) + jnp.log(shares)
    return _classes(uniform, log_weights.T) & coefficients.any(1)


def given_effects(lots: list[Array], draw: OutlierDraw, system: StateSpace) -> OutlierDraw:
    """Draw the shares of the classes, the rates and their indicators, given the effects."""
    (for_gammas, for_present, *for_classes), shapes, chances = lots, [], []
    each = system.matrices.outliers, system.priors.outliers, draw.effects, draw.shares, for_classes
    for spells, prior, effects, shares, uniform in zip(*each, strict=True):
        coefficients = spells.coefficients(effects)
        counts = drawn_classes(uniform, coefficients, spells.ranks, prior.sizes, shares).sum(1)
        usual = prior.usual_count + prior.possible.sum() - counts.sum()
        shapes.append(jnp.hstack([SHARE_COUNTS + counts, 1 + counts.sum(), usual]))
        chances.append(jnp.where(counts.any(), 1, prior.present_given_none))
    logs, present = log_gamma(for_gammas, jnp.stack(shapes)), for_present < jnp.stack(chances)
    rates = present * jax.nn.sigmoid(logs[:, -2] - logs[:, -1])
    return OutlierDraw(present, rates, jax.nn.softmax(logs[:, :-2]), draw.effects)


def redrawn_outliers(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw all of `params.outliers` anew, for a system `at_parameters`. Level shifts may move too.

    The states are neither read nor drawn, so those in `params` no longer fit the result. This
    multiplies matrices, and so cannot be called inside `compile_whole`.
    """
    by_spell = [(len(each.shapes), 1 + each.shapes.shape[2]) for each in system.matrices.outliers]
    shapes = *by_spell, *rate_uniforms(system)
    for_trades, *lots = uniforms(
        key, trade_uniforms(system.layout), *((_SCANS, *shape) for shape in shapes)
    )
    params = traded_shifts(for_trades, params, system)
    residuals = system.residuals(split_coefficients(params, system)[0])
    residuals += _joint_effect(system, params.outliers.effects)
    prepared, count = _prepared(params, system), len(system.layout.outliers)

    def scanned(draw: OutlierDraw, lots: list[Array]) -> tuple[OutlierDraw, None]:
        effects = _scanned_effects(lots[:count], draw, system, residuals, prepared)
        return given_effects(lots[count:], draw._replace(effects=effects), system), None

    return params._replace(outliers=lax.scan(scanned, params.outliers, lots)[0])
