"""Change which parts vary, and by how much, with the states integrated out.

Given the ratios scale / sigma, one Kalman pass leaves a small regression that integrates out the
initial values, their indicators and, under conjugate priors, sigma. Metropolis-Hastings moves on
that likelihood; all that was integrated out is then drawn again.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax import compile_whole, dot, fusible
from smss_jax._jax.trees import choose
from smss_jax.gaussian.structured import gram_and_log_det
from smss_jax.kernels import proposal
from smss_jax.kernels.chain import Chain, in_direction, inclusion_probability
from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.collapsed.metropolis import (
    Position,
    Scored,
    draw_moves,
    log_position_prior,
    metropolis,
    move_shapes,
    present_position,
)
from smss_jax.kernels.steps.collapsed.schedule import schedule
from smss_jax.kernels.steps.ffbs import state_move
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.conjugate import Regression
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.unknowns import at_unknowns, constrain
from smss_jax.variates.uniforms import uniforms

_MOST_PRESENT = 6
"""Up to this many `present` indicators are summed over; more are held, then drawn singly."""


def _optional_states(layout: Layout) -> slice | None:
    """Find a component that may not vary and has most of the states, so is worth leaving out."""
    for part in layout.parts:
        large = max(3, layout.num_states / 2) <= part.states.size < layout.num_states
        if large and part.scale and part.scale.indicator and len(part.scale.sizes) == 1:
            return part.states.at
    return None


def _scorer(regression: Regression, variances: Array) -> Callable[[Position], Scored]:
    """Return a function that gives a position its log posterior, by one Kalman pass."""
    system, layout = regression.system, regression.system.layout

    def series_of(design: Array) -> Array:
        return jnp.column_stack([design, regression.response(design)])

    # XLA would build the columns anew for each position, even where they cannot change.
    steady = None if layout.unknowns else series_of(system.matrices.design)

    def score(position: Position) -> Scored:
        moved = at_unknowns(system, position.unknowns).matrices
        gram, log_det = gram_and_log_det(
            moved.dynamics,
            system.matrices.loadings,
            system.matrices.scale_map.times(position.ratios),
            system.data.weights,
            series_of(moved.design) if steady is None else steady,
            _optional_states(layout),
        )
        bordered = regression.border(gram, variances, jnp.exp(position.log_sigma))
        scores, squares = regression.score_models(bordered)
        log_evidence = fusible.logsumexp(scores)

        log_prior, densities = log_position_prior(system, regression.probability, position)
        log_prior += constrain(system, position.unknowns)[1]

        if layout.conjugate:
            rate = regression.rate(dot(jnp.exp(scores - log_evidence), squares))
            position = position._replace(log_sigma=jnp.log(rate / regression.shape) / 2)
        log_posterior = log_evidence - log_det / 2 + log_prior
        return Scored(position, log_posterior, densities, (bordered, scores))

    return score


def move_collapsed(
    key: Array, chain: Chain, system: StateSpace, leave_separable: bool, loads: bool = False
) -> Chain:
    """Draw all but the states, which are left stale."""
    layout, count = system.layout, system.layout.num_scales
    (params, adaptation, _), probability = chain, inclusion_probability(chain, system)
    # In a series that `loads` on shared components, its own pattern and a loading must be able to
    # change places, and so be enumerated together.
    most = _MOST_PRESENT + 2 * loads
    regression = Regression(params, system, probability, layout.num_initial, most)
    plan = schedule(layout, leave_separable, brief=loads)
    for_slabs, for_order, for_sizes, *uniform = uniforms(
        key,
        slab_uniforms(layout, layout.num_initial),
        (2,),
        (count,),
        *move_shapes(adaptation.proposal, plan),
        *regression.uniform_shapes,
    )
    for_moves, for_rest = uniform[:5], uniform[5:]
    moves = draw_moves(for_moves, plan, chain, system)
    # A correction needs the whole step to be reversible. So its moves run in either direction, and
    # where `present` is drawn singly, either that happens or they do.
    either = layout.family.corrected and len(regression.free) > len(regression.enumerated)
    singly = either & (for_order[1] < 0.5)
    moves = moves._replace(log_uniform=jnp.where(singly, jnp.inf, moves.log_uniform))
    moves = in_direction(layout, for_order[0] < 0.5, moves, first=1)

    position = present_position(for_sizes, chain, system)
    score = _scorer(regression, prior_variances(for_slabs, params, system, layout.num_initial))
    # The first move scores the present position, so that the filter is compiled only once.
    unscored = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, position))
    first = unscored._replace(position=position, log_posterior=jnp.array(-jnp.inf))

    def fitted(on: Array) -> tuple[Array, Array]:
        return adaptation.proposal.fitted(proposal.in_use(layout, on))

    last, accepted = lax.scan(partial(metropolis, score, fitted), first, moves)

    bordered, scores = last.rest
    drawn = regression.draw(for_rest, bordered, scores, hold=either & ~singly)
    position, poles = last.position, layout.traits.shrinks[layout.num_initial :]
    negligible = poles & (position.coordinates[:count] < adaptation.proposal.least)
    learnt = proposal.learn(
        adaptation.proposal,
        position.coordinates,
        proposal.in_use(layout, position.on & ~negligible),
        adaptation.iteration,
        ~adaptation.unrestricted,
    )
    moved = max(len(accepted) - 1, 1)
    drawn = drawn._replace(
        coefficients=jnp.append(
            drawn.coefficients[: layout.num_initial], position.ratios * drawn.sigma
        ),
        included=jnp.append(drawn.included[: regression.num_blocks], position.on),
        unknowns=position.unknowns,
    )
    rate = fusible.sum(accepted[-moved:].astype(float)) / moved
    after = chain._replace(params=drawn).adapted(proposal=learnt).reporting(acceptance=rate)
    return choose(jnp.isfinite(last.log_posterior), after, chain)


class CollapsedMove(Step):
    """Draw the indicators and scales with the states integrated out, then all the rest.

    Args:
        model: A NumPyro model, needed only to run the step on its own.
        method: The smoother that redraws the states, as for `FFBS`.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 0.1)), obs=y)
        >>> steps = [kernels.NoiseHierarchy(), kernels.CollapsedMove(), kernels.SignSwitch()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    needs_normal = holds_falling = True

    def __init__(self, model: Callable | None = None, *, method: str = "fast") -> None:
        super().__init__(model)
        state_move(method)
        self.method = method
        self._leave_separable = self._loads = False

    def beside(self, drawn: set[str]) -> Self:
        step = super().beside(drawn)
        step._leave_separable = "separable scales" in drawn
        step._loads = "shared components" in drawn
        return step

    @property
    def draws_dynamics(self) -> bool:
        return True

    def draws(self, layout: Layout) -> set[str]:
        if layout.fractional:
            raise ValueError(
                "CollapsedMove cannot run under a Fractional prior, which is defined given the "
                "states. Use IndicatorBlock and FFBS."
            )
        drawn = {"coefficients", "inverse gamma scales", "states", "noise"}
        return drawn if layout.num_scales else set()

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        move_key, states_key = jax.random.split(key)
        move = compile_whole(
            partial(move_collapsed, leave_separable=self._leave_separable, loads=self._loads)
        )
        params = (chain := move(move_key, chain, system)).params
        params = state_move(self.method)(states_key, params, at_unknowns(system, params.unknowns))
        return chain._replace(params=params)
