"""Make any family normal, run steps that need it to be, and correct them.

Given auxiliary variables, the likelihood is a normal one in pseudo-observations times a remainder.
A step that is reversible under the normal part is a Metropolis-Hastings proposal whose ratio is
that of the remainders, so accepting by it keeps the true posterior.

Auxiliary variables say more about the predictor than the data does, and so hold the chain back.
An observation may go without them, with a Laplace approximation as its normal part; the remainder
is then larger. Which ones do is drawn regardless of the chain's position.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smss_jax._jax.loops import compile_whole, total
from smss_jax.kernels import approximation
from smss_jax.kernels.base import Step
from smss_jax.kernels.chain import (
    Chain,
    acceptance,
    at_chain,
    choose,
    current_data,
    noise_level,
    predictor,
)
from smss_jax.kernels.sweep import Update
from smss_jax.model.families.base import Data, Working
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.uniforms import uniforms

_SETTLING_SWEEPS = 50

_FULL_SHARE = 0.1
"""In this share of sweeps all observations are augmented. Such a sweep moves from anywhere, also
from a tail that the Laplace approximation lacks."""

_FARTHEST = 10.0
"""An observation whose log likelihood is this far below its peak would lie in a tail where the
mixtures fail (Gardini, Greco and Trivisano, 2025), so it is never augmented."""


class Augmented(NamedTuple):
    """The auxiliary variables of one sweep, with what `_remainder` needs."""

    chosen: Array
    latent: Any
    expansion: approximation.Quadratic


class Judged(NamedTuple):
    """A chain, and how the likelihood rates it."""

    chain: Chain
    eta: Array
    remainder: Array
    log_likelihood: Array


def _sweeps_settled(chain: Chain) -> Array:
    """Negative at the start of warm-up, when the chain may be far from the posterior."""
    return chain.iteration - jnp.minimum(_SETTLING_SWEEPS, chain.num_warmup // 4)


def _smooth_part(problem: Problem, data: Data, chosen: Array, eta: Array) -> Array:
    family = problem.layout.family
    return jnp.where(chosen, family.leftover(eta, data), family.log_likelihood(eta, data))


def _judge(chain: Chain, problem: Problem, augmented: Augmented) -> Judged:
    family, data, eta = (
        problem.layout.family,
        current_data(chain, problem),
        predictor(chain, problem),
    )
    remainder = _smooth_part(problem, data, augmented.chosen, eta) - augmented.expansion.at(eta)
    remainder += jnp.where(augmented.chosen, family.log_error(eta, augmented.latent), 0)
    both = jnp.stack([remainder, family.log_likelihood(eta, data)])
    return Judged(chain, eta, *total(jnp.where(problem.weights > 0, both, 0), 1))


def _masked(working: Working, problem: Problem) -> Working:
    seen = (problem.weights > 0) & (working.weights > 0)
    response = jnp.where(seen, working.response - problem.offset, 0)
    return Working(response, jnp.where(seen, working.weights, 0))


@compile_whole
def _augment_exactly(key: Array, chain: Chain, problem: Problem) -> Working:
    family = problem.layout.family
    (uniform,) = uniforms(key, (family.uniforms, problem.layout.length))
    working = family.augment(uniform, predictor(chain, problem), current_data(chain, problem))[0]
    return _masked(
        working._replace(weights=working.weights * noise_level(chain, problem) ** 2), problem
    )


def _augment(
    key: Array, chain: Chain, problem: Problem, laplace: bool, correct: bool
) -> tuple[Working, Augmented, Judged]:
    family, length, learnt = problem.layout.family, problem.layout.length, chain.approximation
    data, settling = current_data(chain, problem), _sweeps_settled(chain) < 0
    for_family, for_each, for_all = uniforms(key, (family.uniforms, length), (length,), ())
    share = jnp.where(for_all < _FULL_SHARE, 1, learnt.share) if laplace else 1
    peak = family.log_likelihood(family.guess(data).response, data)
    near = peak - family.log_likelihood(learnt.mean, data) < _FARTHEST
    chosen = ((for_each < share) & near & ~settling) | (not correct)

    drawn, latent = family.augment(for_family, predictor(chain, problem), data)
    smooth = partial(_smooth_part, problem, data, chosen)
    expansion = approximation.expand(smooth, learnt, jnp.where(settling, 2, 100))
    weights = jnp.where(chosen, drawn.weights, 0) + expansion.curvature
    pull = jnp.where(chosen, drawn.weights * (drawn.response - learnt.mean), 0) + expansion.slope
    augmented = Augmented(chosen, latent, expansion)
    working = _masked(Working(learnt.mean + pull / weights, weights), problem)
    return working, augmented, _judge(chain, problem, augmented)


@compile_whole
def _correct(
    uniform: Array, now: Judged, proposed: Chain, problem: Problem, augmented: Augmented
) -> tuple[Judged, Array]:
    then = _judge(proposed, at_chain(problem, proposed), augmented)
    log_ratio = then.remainder - now.remainder
    # Far from the posterior the approximation overrates every move, so the exact ratio would
    # refuse even those that improve the fit.
    gain = then.log_likelihood - now.log_likelihood
    log_ratio = jnp.where(_sweeps_settled(proposed) < 0, jnp.fmax(log_ratio, gain), log_ratio)
    probability = acceptance(log_ratio)
    now = now._replace(chain=now.chain._replace(acceptance=proposed.acceptance))
    return choose(uniform < probability, then, now), probability


@compile_whole
def _learn(chain: Chain, before: Array, eta: Array, probability: Array) -> Chain:
    learnt = approximation.learn(
        chain.approximation, before, eta, probability, _sweeps_settled(chain)
    )
    learnt = choose(chain.iteration < chain.num_warmup, learnt, chain.approximation)
    return chain._replace(approximation=learnt, correction=probability)


@cache
def _update(steps: tuple[Update, ...], laplace: bool, correct: bool) -> Update:
    augment = compile_whole(partial(_augment, laplace=laplace, correct=correct))

    def update(key: Array, chain: Chain, problem: Problem) -> Chain:
        key, accept_key, *keys = jax.random.split(key, len(steps) + 2)
        if problem.layout.family.corrected:
            working, augmented, now = augment(key, chain, problem)
            before = now.eta
        else:
            working = _augment_exactly(key, chain, problem)
        normal = replace(
            problem,
            response=working.response,
            weights=working.weights,
            steady_weights=working.weights,
        )
        (chances,), probabilities = uniforms(accept_key, (len(steps),)), []
        for step, own, chance in zip(steps, keys, chances, strict=True):
            chain = step(own, chain, at_chain(normal, chain))
            if correct and problem.layout.family.corrected:
                now, probability = _correct(chance, now, chain, problem, augmented)
                chain = now.chain
                probabilities.append(probability)
        if not probabilities:
            return chain
        return _learn(chain, before, now.eta, sum(probabilities) / len(steps))

    return update


class AuxiliaryMixture(Step):
    """Draw the auxiliary variables that make a family normal, for the steps that need it to be.

    In `steps` it serves all such steps, wherever it stands. On its own it runs the published ones.

    Args:
        model: Only to run the step on its own.
        laplace: Replace auxiliary variables by a Laplace approximation as far as the correction
            still accepts. False is the published scheme.
        correct: Accept each step on the true likelihood. False augments every observation and
            gives the paper's approximate posterior, which is wrong beside an extreme count.

    >>> smss.SMSS(counts, steps=[Dispersion, AuxiliaryMixture(laplace=False), CollapsedMove])
    """

    def __init__(
        self, model: Callable | None = None, *, laplace: bool = True, correct: bool = True
    ) -> None:
        super().__init__(model)
        self.laplace, self.correct = laplace, correct

    def draws(self, layout: Layout) -> set[str]:
        return {"auxiliary variables"} if layout.family.uniforms else set()

    def around(self, steps: tuple[Update, ...]) -> Update:
        """One update that runs these on fresh pseudo-observations."""
        return _update(steps, self.laplace, self.correct)
