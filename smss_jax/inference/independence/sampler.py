"""A chain of the independence sampler on one system: its adaptation and its draws."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from smss_jax.gaussian.batched import block_spans
from smss_jax.inference.independence import proposal
from smss_jax.inference.independence.transition import (
    Frozen,
    Proposals,
    Visit,
    blocks_of,
    run_proposals,
    uniform_sizes,
)
from smss_jax.runtime.placement import accelerators
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.likelihood import centred
from smss_jax.ssm.padding import padded_system
from smss_jax.ssm.starting import first_guess

_RUN = 256
"""Proposals in one call of the compiled program, the chain's present position included."""

_BATCH = 16
"""Proposals that a CPU filters together: enough to fill its vectors, and few for its cache."""

_MANY_STATES = 36
"""So many fill the vectors by themselves, and a batch of them would not fit in the cache."""

_LEAST_SHARE = 0.1
"""Weights are tempered until this share of a round's points is effective."""

_MOST_ROUNDS = 24


class Position(NamedTuple):
    """Where a chain is. Its `params` are measured from the system's least squares fit."""

    params: Parameters
    ratios: np.ndarray
    latent: np.ndarray
    """As in a `Visit`."""
    stream: np.ndarray
    """The seed of its uniforms."""
    used: Any
    """How many proposals it has had."""


class Adapted(NamedTuple):
    """What adaptation leaves."""

    mixture: proposal.Mixture
    position: Position
    inefficiency: float
    """The proposals that an effective draw is expected to take."""


def _effective(log_weights: np.ndarray) -> float:
    """Return the effective number of points under these weights."""
    return 1 / (softmax(log_weights) ** 2).sum()


def _inefficiency(log_weights: np.ndarray) -> float:
    """Estimate the mean of (2 - a) / a, where a is the chance of leaving a point of the target."""
    weights = np.sort(softmax(log_weights))
    weights = weights[weights > 0]
    leaving = (weights.cumsum() - weights) / weights + np.arange(len(weights), 0, -1)
    return float(weights @ (2 * len(log_weights) / leaving - 1))


class IndependenceSampler:
    """The sampler for the first `length` times of a system."""

    def __init__(self, system: StateSpace, length: int) -> None:
        self.layout, guess = system.layout, first_guess(system)
        system, fit = centred(padded_system(system))
        self.shift = np.pad(fit, (0, self.layout.num_scales))
        # An unknown damping may be anything, so its powers have no zeros that a number could have.
        transition = np.asarray(system.matrices.dynamics.transition.values)
        spans = block_spans(np.abs(transition) if self.layout.unknowns else transition)
        on_cpu = _BATCH if self.layout.num_states < _MANY_STATES else 1
        self._static = spans, _RUN if accelerators() else on_cpu
        shared = None if self.layout.unknowns else blocks_of(system, length)
        with jax.enable_x64(True):
            self._model = jax.device_put(
                (system, jax.tree.map(lambda x: x[..., None], shared), length)
            )
        self._sizes = int(sum(uniform_sizes(self.layout))), self.layout.num_scales

        unknowns, columns = self.layout.num_unknowns, slice(self.layout.num_initial, None)
        chance = system.priors.probability[self.layout.block_of[columns]]
        # A scale that matters lies between one that the data cannot tell from zero and the noise.
        least = np.minimum(guess.log_negligible - np.log(guess.sigma), -2)
        self._wide = proposal.Wide(
            np.append(np.where(chance % 1 > 0, 0.65, chance), np.ones(unknowns)),
            np.append(0.6 * least, np.zeros(unknowns)),
            np.append(0.8 - 0.12 * least, np.ones(unknowns)),
        )
        coefficients = guess.params.coefficients - self.shift
        params = guess.params._replace(coefficients=coefficients, states=guess.params.states[:1])
        self._first = (
            params,
            np.exp(0.6 * least) * (chance > 0),
            np.zeros(uniform_sizes(self.layout)[0]),
        )
        self._idle = Frozen(np.False_, params, system.priors.scale[: len(fit)] ** 2)

    def _points(self, ratios: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return proposals as the points of a `Mixture`."""
        return np.hstack([np.log(np.where(ratios == 0, np.nan, np.abs(ratios))), unknowns])

    def run(
        self,
        mixture: proposal.Mixture,
        position: Position,
        count: int,
        frozen: Frozen | None = None,
    ) -> tuple[Position, np.ndarray, Visit, dict[str, np.ndarray]]:
        """Make `count` transitions. Returns the new position, the points, and what each left.

        Each proposal has its own stretch of the stream, so the draws do not depend on how a run is
        divided into calls.
        """
        (for_chain, scales), for_points = self._sizes, mixture.num_uniforms
        width, found = for_chain + scales + for_points, []
        bits = np.random.PCG64(position.stream.tolist()).advance(int(position.used) * width)
        params, ratios, latent = position[:3]
        for size in np.diff([*range(0, count, _RUN - 1), count]):
            uniform = np.full((_RUN, width), 0.5)
            uniform[1 : size + 1] = np.random.Generator(bits).random((size, width)).clip(1e-17)
            points = mixture.draw(uniform[:, -for_points:])
            # Ratios beyond these bounds would overflow, and have no posterior mass to speak of.
            sizes = np.nan_to_num(np.exp(points[:, :scales].clip(-150, 150)))
            every = np.where(uniform[:, for_chain:-for_points] < 0.5, -sizes, sizes)
            every[0], points[0] = ratios, self._points(ratios, params.unknowns)
            own = Proposals(
                every, points[:, scales:], mixture.log_density(points), uniform[:, :for_chain]
            )
            given = *self._model, params, latent, frozen or self._idle, own, size + 1
            with jax.enable_x64(True):
                outcome = (points, *jax.device_get(run_proposals(*self._static, *given)))
            visits = (outcome := jax.tree.map(lambda x, n=size: x[1 : n + 1], outcome))[1]
            params = jax.tree.map(lambda x: x[-1], visits.params)
            last = np.flatnonzero(np.append(True, visits.accepted))[-1]
            ratios, latent = every[last], visits.latent[-1]
            found.append(outcome)
        points, visits, sites = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        return (
            Position(params, ratios, latent, position.stream, position.used + count),
            points,
            visits,
            sites,
        )

    def adapt(self, stream: np.ndarray, budget: int) -> Adapted:
        """Fit the proposal by rounds of importance sampling, with about `budget` points at the end.

        Weights are tempered while they are uneven, so that rival models stay in view (Cappe and
        others, 2008). Later rounds are pooled.
        """
        size = (_RUN - 1) * max(len(self._wide.centre) - 4, 1)
        position = Position(*self._first, stream, np.int64(0))
        mixture, frozen = proposal.only_wide(self._wide), self._idle._replace(active=np.True_)
        wanted, pool = int(np.clip(budget // size, 3, 6)), list[tuple]()
        for turn in range(_MOST_ROUNDS):
            position, points, visits, _ = self.run(mixture, position, size, frozen)
            logs, power = np.where(np.isfinite(visits.log_weight), visits.log_weight, -np.inf), 1.0
            if np.isfinite(logs).mean() <= 2 * _LEAST_SHARE:
                return Adapted(mixture, position, math.inf)
            while _effective(power * logs) < _LEAST_SHARE * size and power > 1e-9:
                power *= 0.7
            pool = [each for each in pool if each[2]][-8:]
            pool.append((points, softmax(power * logs) * _effective(power * logs), power > 0.6))
            every, weights, settled = zip(*pool, strict=True)
            mixture = proposal.fit(
                np.vstack(every), np.hstack(weights), self._wide, turn * 0.618 % 1, power == 1
            )
            # A poor proposal is worth a few more rounds, since each draw would pay for it.
            spare, poor = sum(settled) - wanted, _inefficiency(logs) > 3
            if power == 1 and spare >= 3 * poor:
                return Adapted(mixture, position, _inefficiency(logs))
            params, variances = jax.tree.map(lambda x: x[size // 4 :], visits[:2])
            typical = position.params._replace(
                included=params.included.mean(0) >= 0.5, pool_rates=params.pool_rates.mean(0)
            )
            frozen = Frozen(np.True_, typical, np.median(variances, axis=0))
        return Adapted(mixture, position, _inefficiency(logs) if power > 0.4 else math.inf)
