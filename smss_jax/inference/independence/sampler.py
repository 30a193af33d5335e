"""A chain of the independence sampler on one system: its adaptation and its draws."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions.transforms import biject_to
from scipy.special import softmax

from smss_jax.inference.independence import proposal
from smss_jax.inference.independence.candidates import Proposals, Reference
from smss_jax.inference.independence.columns import columns_of, sigma_shape
from smss_jax.inference.independence.likelihoods import BatchedLikelihood
from smss_jax.inference.independence.transition import Visit, run_proposals, uniform_sizes
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.likelihood import centred
from smss_jax.ssm.padding import padded_system, without_times
from smss_jax.ssm.starting import first_guess

RUN = 255
"""The transitions of one call of the compiled programs, which also take the chain's position."""

_LEAST_SHARE = 0.1
"""Weights are tempered until this share of a round's points is effective."""

_MOST_ROUNDS = 32


class Position(NamedTuple):
    """Where a chain is between two runs. Its `params` are measured from a least squares fit."""

    params: Parameters
    point: np.ndarray
    latent: np.ndarray
    """As in a `Visit`."""
    stream: np.ndarray
    """The seed of its random numbers."""
    runs: Any
    """How many runs it has made."""


class Run(NamedTuple):
    """What a run of transitions leaves."""

    position: Position
    points: np.ndarray
    """The proposals."""
    visits: Visit
    sites: dict[str, np.ndarray]


class Adapted(NamedTuple):
    """What adaptation leaves."""

    mixture: proposal.Mixture
    reference: Reference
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


class _Pool:
    """Rounds of points, weighted as if all came from the mean of the rounds' proposals.

    So a point in a region that was neglected keeps its large weight until later rounds have covered
    that region (Cornuet, Marin, Mira and Robert, 2012).
    """

    def __init__(self) -> None:
        self._mixtures, self._points = list[proposal.Mixture](), list[np.ndarray]()
        self._targets, self._totals = np.zeros(0), np.zeros(0)

    @property
    def rounds(self) -> int:
        return len(self._mixtures)

    def add(
        self, mixture: proposal.Mixture, points: np.ndarray, log_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in a round, and return all points with their log weights."""
        densities = [each.log_density(points) for each in self._mixtures]
        earlier = np.logaddexp.reduce([np.full(len(points), -np.inf), *densities])
        self._mixtures.append(mixture)
        self._points.append(points)
        latest = mixture.log_density(every := np.vstack(self._points))
        self._totals = np.logaddexp(np.append(self._totals, earlier), latest)
        self._targets = np.append(self._targets, log_weights + latest[-len(points) :])
        return every, self._targets - self._totals


class IndependenceSampler:
    """The sampler for the first `length` times of a system."""

    def __init__(self, system: StateSpace, length: int) -> None:
        layout, guess = system.layout, first_guess(system)
        system, fit = centred(padded_system(system))
        self.layout, self.shift = layout, np.pad(fit, (0, layout.num_scales))
        self._likelihood, self._shape = BatchedLikelihood(system, length), sigma_shape(system)
        self._columns, self._uniforms = columns_of(system.layout), sum(uniform_sizes(system.layout))
        # The chain needs no times, so series of any length share its program.
        with jax.enable_x64(True):
            self._system = jax.device_put(without_times(system))

        columns, others = slice(layout.num_initial, None), layout.num_unknowns
        chance = system.priors.probability[layout.block_of[columns]]
        # A scale that matters lies between one that the data cannot tell from zero and the noise.
        least = np.minimum(guess.log_negligible - np.log(guess.sigma), -2)
        self._wide = proposal.Wide(
            np.r_[np.where(chance % 1 > 0, 0.65, chance), np.ones(others)],
            np.r_[0.6 * least, np.zeros(others)],
            np.r_[0.8 - 0.12 * least, np.ones(others)],
        )
        point = np.where(self._wide.probability > 0, self._wide.centre, np.nan)
        params = guess.params._replace(
            coefficients=guess.params.coefficients - self.shift,
            states=guess.params.states[:1],
            included=system.priors.probability > 0,
        )
        self._first = params, point, np.zeros(len(self._columns.latent_blocks))
        self._reference = Reference(params, system.priors.scale[self._columns.chained] ** 2)

    def run(self, mixture: proposal.Mixture, reference: Reference, position: Position) -> Run:
        """Make `RUN` transitions."""
        layout, size, scales = self.layout, RUN + 1, self.layout.num_scales
        rng = np.random.default_rng([*position.stream.tolist(), int(position.runs)])

        def uniforms(count: int) -> np.ndarray:
            return rng.random((size, count)).clip(1e-17)

        points, signs = mixture.draw(uniforms(mixture.num_uniforms)), uniforms(scales) - 0.5
        points[0], signs[0] = position.point, position.params.coefficients[layout.num_initial :]
        # Ratios beyond these bounds would overflow, and have no posterior mass to speak of.
        bounded = points.clip(-150, 150)
        own = Proposals(
            np.copysign(np.nan_to_num(np.exp(bounded[:, :scales])), signs),
            points[:, scales:],
            mixture.log_density(points),
            uniforms(len(position.latent) + 1),
            rng.standard_gamma(self._shape, size),
        )
        normal = rng.standard_normal((RUN, layout.num_initial + layout.num_states))
        with jax.enable_x64(True):
            found = self._likelihood(own.ratios, own.unknowns)
            given = position.params, position.latent, own, found, uniforms(self._uniforms)[1:]
            outcome = run_proposals(self._system, reference, *given, normal)
        visits, sites = jax.tree.map(np.asarray, outcome)
        last = jax.tree.map(lambda x: x[-1], visits)
        after = last.params, points[last.position], last.latent, position.stream, position.runs + 1
        return Run(Position(*after), points[1:], visits, sites)

    def _typical(self, reference: Reference, visits: Visit) -> Reference:
        """Return the reference at the typical values of a round's later visits."""
        params, later = visits.params, slice(len(visits.position) // 4, None)
        chained = np.isin(range(params.included.shape[1]), self._columns.chained_blocks)
        typical = reference.params._replace(
            included=np.where(chained, params.included[later].mean(0) >= 0.5, True),
            pool_rates=params.pool_rates[later].mean(0),
        )
        return Reference(typical, np.median(visits.variances[later], axis=0))

    def fitted(self, sites: Mapping[str, np.ndarray], worth: float) -> proposal.Mixture:
        """Fit a proposal to draws of the sites, which are `worth` so many independent ones."""
        layout, count = self.layout, len(sites[self.layout.noise or ""])
        scales = np.hstack(
            [sites[g.site].reshape(count, -1) for g in layout.groups if g.role == "scale"]
        )
        ratios = np.abs(np.where(scales == 0, np.nan, scales)) / sites[layout.noise or ""][:, None]
        points = np.log(ratios)
        with jax.enable_x64(True):
            for unknown, prior in zip(layout.unknowns, self._system.priors.unknowns, strict=True):
                free = biject_to(prior.support).inv(sites[unknown.site])
                points = np.hstack([points, np.reshape(free, (count, -1))])
        return proposal.fit(points, np.full(count, worth / count), self._wide, 0.5, True)

    def adapt(
        self, stream: np.ndarray, budget: int, known: proposal.Mixture | None = None
    ) -> Adapted:
        """Fit the proposal by rounds of importance sampling, with about `budget` points at the end.

        Weights are tempered while they are uneven, so that rival models stay in view (Cappe and
        others, 2008). From the first round that needs little of that, all are pooled. A `known`
        proposal, as from an earlier fit, makes the next. It cannot replace the first rounds, since
        new data may favour a model that the earlier fit never saw.
        """
        runs = max(len(self._wide.centre) // 2 - 1, 1)
        position, size = Position(*self._first, stream, np.int64(0)), runs * RUN
        mixture, reference = proposal.only_wide(self._wide), self._reference
        wanted, pool, recent = int(np.clip(budget // size, 2, 6)), _Pool(), list[np.ndarray]()
        for turn in range(_MOST_ROUNDS):
            found = []
            for _ in range(runs):
                position, *outcome, _ = self.run(mixture, reference, position)
                found.append(outcome)
            points, visits = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
            logs = np.where(np.isfinite(visits.log_weight), visits.log_weight, -np.inf)
            if np.isfinite(logs).mean() <= 2 * _LEAST_SHARE:
                return Adapted(mixture, reference, position, math.inf)
            recent = [*recent[-2:], logs]
            every, logs, power = *pool.add(mixture, points, logs), 1.0
            while _effective(power * logs) < _LEAST_SHARE * size and power > 1e-9:
                power *= 0.7
            weights = softmax(power * logs) * _effective(power * logs)
            mixture = proposal.fit(every, weights, self._wide, turn * 0.618 % 1, power == 1)
            if power < 0.6 and pool.rounds == 1:
                pool, recent, reference = _Pool(), [], self._typical(reference, visits)
                continue
            if known:
                mixture, known = known, None
                continue
            # One round can look good by luck, so a proposal that was poor is judged on three. It
            # is worth more rounds, since each draw would pay for it.
            spare = pool.rounds - wanted
            inefficiency = _inefficiency(np.hstack(recent[-1:] if spare <= 0 else recent))
            if spare >= (0 if inefficiency < 3 else 3 if inefficiency < 4.5 else 10):
                return Adapted(mixture, reference, position, inefficiency)
        return Adapted(mixture, reference, position, inefficiency if pool.rounds else math.inf)
