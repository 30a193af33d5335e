"""The outliers and unusual days of `smss.outliers`.

Normal and Student t observations take the exact scan of `kernels.outlier_scan`. That visits the
spells in a fixed order, so it is not reversible, and cannot be a proposal for the families whose
pseudo-observations are approximate. Those hold the states instead. The spells are then independent,
and each takes a Metropolis-Hastings step of its own on the true likelihood. Its proposal is the
posterior under a Laplace approximation that does not depend on the spell's present effect.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smss_jax.gaussian.spells import Posteriors, Spells, posteriors
from smss_jax.kernels.outlier_scan import (
    drawn_spell,
    given_effects,
    rate_uniforms,
    redrawn_outliers,
    scaled_spells,
)
from smss_jax.kernels.shift_trades import trade_uniforms, traded_shifts
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.ffbs import state_move
from smss_jax.ssm import Layout, Parameters, StateSpace, at_parameters
from smss_jax.ssm.parameters import current_data, predictor
from smss_jax.variates.uniforms import normal, uniforms

_NEWTON_STEPS = 2
"""They start from each observation's own best predictor, which is near the mode of an outlier."""


@jax.jit
def scan_outliers(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw the outliers with the states integrated out, and then the states."""
    for_outliers, for_states = jax.random.split(key)
    params = redrawn_outliers(for_outliers, params, system)
    if not system.layout.num_states:
        return params
    return state_move("fast")(for_states, params, at_parameters(system, params))


def _expanded(log_likelihood: Callable, effects: Array) -> tuple[Array, Array, Array]:
    """Return c, g and h of the expansion c + g b - h b^2 / 2 of each time's log likelihood."""
    ones = jnp.ones_like(effects)
    with_slope = lambda at: jax.jvp(log_likelihood, (at,), (ones,))  # noqa: E731
    (value, slope), (_, bend) = jax.jvp(with_slope, (effects,), (ones,))
    curvature = jnp.maximum(-bend, 0)
    return (
        value - effects * (slope + curvature * effects / 2),
        slope + curvature * effects,
        curvature,
    )


def _posteriors(
    spells: Spells, slope: Array, curvature: Array, sizes: Array
) -> tuple[Posteriors, Array]:
    """Return the spells' posteriors and scores, under a quadratic log likelihood of each time."""
    information = spells.shapes.mT @ (spells.by_spell(curvature)[..., None] * spells.shapes)
    score = (spells.by_spell(slope)[..., None] * spells.shapes).sum(1)
    return posteriors(information, sizes), score


def _moved_effects(uniform: Array, params: Parameters, system: StateSpace, number: int) -> Array:
    """Return the effects of one component after a step for each spell, given all else."""
    family, data, length = system.layout.family, current_data(params, system), system.layout.length
    draw, prior = params.outliers, system.priors.outliers[number]
    spells, scaled = system.matrices.outliers[number], scaled_spells(system, number)
    before = spells.coefficients(draw.effects[number])
    rest = predictor(params, system) - scaled.effects(before, length)

    def log_likelihood(effects: Array) -> Array:
        return jnp.where(system.seen, family.log_likelihood(rest + effects, data), 0)

    def towards_mode(_: int, around: Array) -> Array:
        quadratic = _expanded(log_likelihood, around)[1:]
        posterior, score = _posteriors(scaled, *quadratic, prior.sizes[1:2])
        root = posterior.roots[:, 0]
        mode = (root.mT @ (root @ score[..., None]))[..., 0]
        return scaled.effects(mode, length)

    best = jnp.where(system.seen, family.guess(data).response - rest, 0)
    around = lax.fori_loop(0, _NEWTON_STEPS, towards_mode, best)
    # Half of the time the expansion is flattened, so that no tail of the likelihood holds a chain.
    power = jnp.minimum(2 * uniform[0, 0], 1) ** 2
    constant, slope, curvature = (power * each for each in _expanded(log_likelihood, around))
    constant += (1 - power) * log_likelihood(around)

    def log_ratios(coefficients: Array) -> Array:
        """Return by how much each spell's log likelihood exceeds the expansion."""
        effects = scaled.effects(coefficients, length)
        expansion = constant + effects * (slope - curvature * effects / 2)
        return spells.by_spell(log_likelihood(effects) - expansion).sum(1)

    # The proposal gives a spell without an effect its true likelihood.
    at_zero, rate = log_ratios(jnp.zeros_like(before)), draw.rates[number]
    odds = prior.possible[:, None] * rate / (1 - rate) * draw.shares[number]
    log_odds, lots = jnp.log(odds) - at_zero[:, None], (uniform[:, 1], normal(uniform[:, 3:]))
    proposal = _posteriors(scaled, slope, curvature, prior.sizes)
    _, proposed = jax.vmap(drawn_spell)(*proposal, log_odds, *lots)
    new, old = (jnp.where(each.any(1), log_ratios(each), 0) for each in (proposed, before))
    accepted = jnp.log(uniform[:, 2]) < new - old
    return spells.effects(jnp.where(accepted[:, None], proposed, before), length)


@jax.jit
def move_outliers(key: Array, params: Parameters, system: StateSpace) -> Parameters:
    """Draw the rates and the shares, and then move each component's effects given the states."""
    shapes = [(len(each.shapes), 3 + each.shapes.shape[2]) for each in system.matrices.outliers]
    for_trades, *lots = uniforms(
        key, trade_uniforms(system.layout), *shapes, *rate_uniforms(system)
    )
    params = traded_shifts(for_trades, params, system)
    draw = given_effects(lots[len(shapes) :], params.outliers, system)
    for number, uniform in enumerate(lots[: len(shapes)]):
        params = params._replace(outliers=draw)
        moved = _moved_effects(uniform, params, at_parameters(system, params), number)
        draw = draw._replace(effects=draw.effects.at[number].set(moved))
    return params._replace(outliers=draw)


class OutlierScan(Step):
    """Draw the outliers of normal or Student t data, their rate and their sizes, and the states.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     mean += smss.outliers("spikes", len(y))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> steps = [kernels.NoiseHierarchy(), kernels.CollapsedMove(), kernels.OutlierScan()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = True

    def draws(self, layout: Layout) -> set[str]:
        return {"outliers"} if layout.outliers and not layout.family.corrected else set()

    def move(self, key: Array, params: Parameters, system: StateSpace) -> Parameters:
        return scan_outliers(key, params, system)


class OutlierMove(Step):
    """Draw the outliers of counts, proportions or categories, their rate and their sizes.

    Args:
        model: A NumPyro model, needed only to run the step on its own.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     eta = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     eta += smss.outliers("spikes", len(y))
        ...     numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)
        >>> steps = [kernels.OutlierMove(), kernels.AuxiliaryMixture(), kernels.CollapsedMove()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def draws(self, layout: Layout) -> set[str]:
        return {"outliers"} if layout.outliers and layout.family.corrected else set()

    def move(self, key: Array, params: Parameters, system: StateSpace) -> Parameters:
        return move_outliers(key, params, system)
