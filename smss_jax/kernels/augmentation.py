"""Make any family normal, run steps that need it to be, and correct them.

Given auxiliary variables, the likelihood is a normal one in pseudo-observations times a remainder.
A step that is reversible under the normal part is a Metropolis-Hastings proposal whose ratio is
that of the remainders, so accepting by it keeps the true posterior.

Auxiliary variables say more about the predictor than the data does, and so hold the chain back.
An observation may go without them, with a Laplace approximation as its normal part; the remainder
is then larger. Which ones do is drawn regardless of the chain's position.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smss_jax._jax import compile_whole, fusible
from smss_jax._jax.trees import choose
from smss_jax.kernels import approximation
from smss_jax.kernels.chain import Chain, Update, acceptance
from smss_jax.model.families.base import Data, Working
from smss_jax.ssm import StateSpace
from smss_jax.ssm.approximation import Quadratic, expand
from smss_jax.ssm.parameters import at_parameters, current_data, noise_level, predictor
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
    expansion: Quadratic


class Judged(NamedTuple):
    """A chain, and how the likelihood rates it."""

    chain: Chain
    eta: Array
    remainder: Array
    log_likelihood: Array


def sweeps_settled(chain: Chain) -> Array:
    """Count the sweeps since the chain settled: negative while it may be far from the posterior."""
    now = chain.adaptation
    return now.iteration - jnp.minimum(_SETTLING_SWEEPS, now.num_warmup // 4)


def _smooth_part(system: StateSpace, data: Data, chosen: Array, eta: Array) -> Array:
    """Return the log likelihood that the auxiliary variables of the `chosen` times leave out."""
    family = system.layout.family
    return jnp.where(chosen, family.leftover(eta, data), family.log_likelihood(eta, data))


def judge(chain: Chain, system: StateSpace, augmented: Augmented) -> Judged:
    """Rate a chain by its log likelihood, and by what the normal part leaves of that."""
    family, data = system.layout.family, current_data(chain.params, system)
    eta = predictor(chain.params, system)
    remainder = _smooth_part(system, data, augmented.chosen, eta) - augmented.expansion.at(eta)
    remainder += jnp.where(augmented.chosen, family.log_error(eta, augmented.latent), 0)
    both = jnp.stack([remainder, family.log_likelihood(eta, data)])
    return Judged(chain, eta, *fusible.sum(jnp.where(system.seen, both, 0), 1))


def _masked(working: Working, system: StateSpace) -> Working:
    """Take the offset off pseudo-observations, and give them no weight in gaps."""
    seen = system.seen & (working.weights > 0)
    response = jnp.where(seen, working.response - system.data.offset, 0)
    return Working(response, jnp.where(seen, working.weights, 0))


@compile_whole
def _augment_exactly(key: Array, chain: Chain, system: StateSpace) -> Working:
    """Draw pseudo-observations that need no correction, with weights in units of the noise."""
    family = system.layout.family
    (uniform,) = uniforms(key, (family.uniforms, system.layout.length))
    params = chain.params
    working, _ = family.augment(uniform, predictor(params, system), current_data(params, system))
    weights = working.weights * noise_level(params, system) ** 2
    return _masked(working._replace(weights=weights), system)


def _augment(
    key: Array, chain: Chain, system: StateSpace, laplace: bool, correct: bool
) -> tuple[Working, Augmented, Judged]:
    """Draw pseudo-observations: from auxiliary variables at some times, Laplace at the rest."""
    family, length = system.layout.family, system.layout.length
    learnt = chain.adaptation.approximation
    data, settling = current_data(chain.params, system), sweeps_settled(chain) < 0
    for_family, for_each, for_all = uniforms(key, (family.uniforms, length), (length,), ())
    share = jnp.where(for_all < _FULL_SHARE, 1, learnt.share) if laplace else 1
    peak = family.log_likelihood(family.guess(data).response, data)
    near = peak - family.log_likelihood(learnt.mean, data) < _FARTHEST
    chosen = ((for_each < share) & near & ~settling) | (not correct)

    drawn, latent = family.augment(for_family, predictor(chain.params, system), data)
    smooth = partial(_smooth_part, system, data, chosen)
    expansion = expand(smooth, learnt.moments, jnp.where(settling, 2, 100))
    weights = jnp.where(chosen, drawn.weights, 0) + expansion.curvature
    pull = jnp.where(chosen, drawn.weights * (drawn.response - learnt.mean), 0) + expansion.slope
    augmented = Augmented(chosen, latent, expansion)
    working = _masked(Working(learnt.mean + pull / weights, weights), system)
    return working, augmented, judge(chain, system, augmented)


@compile_whole
def _correct(
    uniform: Array, now: Judged, proposed: Chain, system: StateSpace, augmented: Augmented
) -> tuple[Judged, Array, Array]:
    """Accept or reject a step by the ratio of the remainders. Return which, and its chance, too."""
    then = judge(proposed, at_parameters(system, proposed.params), augmented)
    log_ratio = then.remainder - now.remainder
    # Far from the posterior the approximation overrates every move, so the exact ratio would
    # refuse even those that improve the fit.
    gain = then.log_likelihood - now.log_likelihood
    log_ratio = jnp.where(sweeps_settled(proposed) < 0, jnp.fmax(log_ratio, gain), log_ratio)
    probability = acceptance(log_ratio)
    now = now._replace(chain=now.chain._replace(diagnostics=proposed.diagnostics))
    return choose(uniform < probability, then, now), uniform < probability, probability


@compile_whole
def learn_approximation(chain: Chain, before: Array, eta: Array, probability: Array) -> Chain:
    """Tune the approximation during warm-up, and report the rate of the correction."""
    now, sweeps = chain.adaptation.approximation, sweeps_settled(chain)
    learnt = approximation.learn(now, before, eta, probability, sweeps)
    return chain.adapted(approximation=learnt).reporting(correction=probability)


class PseudoObservations(NamedTuple):
    """The pseudo-observations of one sweep, with the system that they were drawn for."""

    working: Working
    system: StateSpace
    augmented: Any = None
    judged: Any = None
    """These two are None if the pseudo-observations are exact."""

    @classmethod
    def draw(
        cls, key: Array, chain: Chain, system: StateSpace, laplace: bool, correct: bool = True
    ) -> "PseudoObservations":
        """Draw them for a chain, and for a system at its parameters."""
        if not system.layout.family.corrected:
            return cls(_augment_exactly(key, chain, system), system)
        augment = compile_whole(partial(_augment, laplace=laplace, correct=correct))
        working, augmented, judged = augment(key, chain, system)
        return cls(working, system, augmented, judged)

    def within(self, system: StateSpace) -> StateSpace:
        """Return a system with these as its data. Its offset and its noise may have changed."""
        (response, weights), old, new = self.working, self.system.data, system.data
        if system is not self.system:
            response = jnp.where(weights > 0, response + (old.offset - new.offset), 0)
            if system.layout.family.link == "identity":
                weights *= (old.observed.size / new.observed.size) ** 2
        return system.with_data(response=response, weights=weights, steady_weights=weights)

    def correct(
        self, uniform: Array, now: Judged, proposed: Chain, system: StateSpace
    ) -> tuple[Judged, Array, Array]:
        """Accept or reject a step that is reversible on them. Return which, and its chance, too."""
        return _correct(uniform, now, proposed, system, self.augmented)


class OnPseudoObservations(NamedTuple):
    """Steps that need normal data, run on fresh pseudo-observations."""

    steps: tuple[Update, ...]
    laplace: bool
    correct: bool

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        """Draw pseudo-observations, and then run and correct each step on them."""
        (steps, laplace, correct), corrected = self, system.layout.family.corrected
        key, accept_key, *keys = jax.random.split(key, len(steps) + 2)
        pseudo = PseudoObservations.draw(key, chain, system, laplace, correct)
        normal, now = pseudo.within(system), pseudo.judged
        (chances,), probabilities = uniforms(accept_key, (len(steps),)), []
        for step, own, chance in zip(steps, keys, chances, strict=True):
            chain = step.update(own, chain, at_parameters(normal, chain.params))
            if correct and corrected:
                now, _, probability = pseudo.correct(chance, now, chain, system)
                chain = now.chain
                probabilities.append(probability)
        if not probabilities:
            return chain
        rate = sum(probabilities) / len(steps)
        return learn_approximation(chain, pseudo.judged.eta, now.eta, rate)
