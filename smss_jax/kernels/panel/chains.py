"""One chain of a panel, and the normal observations on which its shared components are drawn."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smss_jax._jax.trees import choose
from smss_jax.kernels.augmentation import PseudoObservations, judge, sweeps_settled
from smss_jax.kernels.chain import Chain, acceptance
from smss_jax.ssm import Parameters, StateSpace, at_parameters
from smss_jax.ssm.likelihood import log_constants
from smss_jax.ssm.panel import Member, Panel, shared_path
from smss_jax.ssm.parameters import current_data, predictor, signal

_FULL_SHARE = 0.3


def replaced(items: Sequence[Any], position: int, item: Any) -> tuple:
    """Return the items with one of them replaced."""
    return (*items[:position], item, *items[position + 1 :])


class PanelChain(NamedTuple):
    """A chain for each shared component, and the stacked chains of each cohort."""

    series: tuple[Chain, ...]
    shared: tuple[Chain, ...]

    def paths(self, panel: Panel) -> list[Array]:
        """Return the paths of the shared components."""
        return [shared_path(c.params, m) for c, m in zip(self.shared, panel.shared, strict=True)]

    def with_series(self, cohort: int, params: Parameters) -> "PanelChain":
        """Return the chain with new parameters for all series of one cohort."""
        own = self.series[cohort]._replace(params=params)
        return self._replace(series=replaced(self.series, cohort, own))

    def with_shared(self, source: int, params: Parameters) -> "PanelChain":
        """Return the chain with new parameters for one shared component."""
        own = self.shared[source]._replace(params=params)
        return self._replace(shared=replaced(self.shared, source, own))

    def over_series(self, panel: Panel, function: Callable, *others: Sequence) -> list[Any]:
        """Apply `function(member, chain, system at the chain, *others)` to each cohort's series."""
        paths = self.paths(panel)

        def one(member: Member, chain: Chain, *rest: Any) -> Any:
            return function(member, chain, at_parameters(member.given(paths), chain.params), *rest)

        return [jax.vmap(one)(*x) for x in zip(panel.cohorts, self.series, *others, strict=True)]

    def log_likelihood(self, panel: Panel) -> Array:
        """Return the true log likelihood of all series, given every state."""

        def one(member: Member, chain: Chain, system: StateSpace) -> Array:
            eta, data = predictor(chain.params, system), current_data(chain.params, system)
            fits = jnp.where(system.seen, system.layout.family.log_likelihood(eta, data), 0).sum()
            return fits + log_constants(chain.params, system) if system.layout.noise else fits

        return sum((each.sum() for each in self.over_series(panel, one)), jnp.zeros(()))


class Misfit(NamedTuple):
    """What a normal series says of changes to the shared paths."""

    residuals: Array
    precisions: Array
    weights: Array
    """Those of its links, `with_loadings`."""


def misfit(member: Member, chain: Chain, system: StateSpace) -> Misfit:
    """Return the `Misfit` of a series, for `over_series`."""
    params = chain.params
    residuals = jnp.where(system.seen, system.data.response - signal(params, system), 0)
    weights = member.with_loadings(params.coefficients)
    return Misfit(residuals, system.data.weights / params.sigma**2, weights)


class Normalised(NamedTuple):
    """A panel with normal pseudo-observations in place of the data of other families."""

    normal: Panel
    true: Panel
    augmented: tuple[Any, ...]
    """For each cohort, the auxiliary variables; None where they are exact."""

    @classmethod
    def draw(cls, key: Array, chain: PanelChain, panel: Panel) -> "Normalised":
        """Draw the auxiliary variables of all series.

        The errors of a Laplace approximation add up over the series, and may be too large. So in
        some sweeps all observations are augmented, and in the rest as many as each series needs.
        """
        key, for_share = jax.random.split(key)
        fully = jax.random.uniform(for_share) < _FULL_SHARE
        paths, cohorts, augmented = chain.paths(panel), [], list[Any]()

        def one(each: tuple[Array, Member, Chain]) -> tuple[Member, Any]:
            key, member, own = each
            system = at_parameters(member.given(paths), own.params)
            if member.layout.family.corrected:
                learnt = own.adaptation.approximation
                share = jnp.where(fully, 1, learnt.share)
                own = own.adapted(approximation=learnt._replace(share=share))
            pseudo = PseudoObservations.draw(key, own, system, laplace=True)
            normal = pseudo.within(at_parameters(member.system, own.params))
            return replace(member, system=normal), pseudo.augmented

        for number, (cohort, own) in enumerate(zip(panel.cohorts, chain.series, strict=True)):
            found = cohort, None
            if cohort.layout.family.uniforms:
                keys = jax.random.split(jax.random.fold_in(key, number), len(cohort.pools))
                found = lax.map(one, (keys, cohort, own))
            cohorts.append(found[0])
            augmented.append(found[1])
        return cls(panel._replace(cohorts=tuple(cohorts)), panel, tuple(augmented))

    def _rate(self, chain: PanelChain) -> Array:
        """Return what the normal part leaves of the log likelihood, and that likelihood."""

        def one(member: Member, own: Chain, system: StateSpace, augmented: Any) -> Array:
            return (
                jnp.zeros(2) if augmented is None else jnp.stack(judge(own, system, augmented)[2:])
            )

        return sum(x.sum(0) for x in chain.over_series(self.true, one, self.augmented))  # type: ignore[return-value]

    def corrected(
        self, key: Array, chain: PanelChain, moves: Sequence[Callable]
    ) -> tuple[PanelChain, Array]:
        """Make moves that are reversible on the normal panel, each judged by the true likelihood.

        A move takes a key, the chain and that panel. Return the mean acceptance probability too.
        """
        exact = all(each is None for each in self.augmented)
        now, chances = None if exact else self._rate(chain), [jnp.ones(())] * (not moves)
        for number, move in enumerate(moves):
            for_move, for_judging = jax.random.split(jax.random.fold_in(key, number))
            proposed = move(for_move, chain, self.normal)
            if now is None:
                chain, chances = proposed, [jnp.ones(())]
                continue
            then = self._rate(proposed)
            log_ratio, gain = then - now
            # As for one series, a chain that has yet to settle takes any move that fits better.
            settling = sweeps_settled(chain.shared[0]) < 0
            chances.append(acceptance(jnp.where(settling, jnp.fmax(log_ratio, gain), log_ratio)))
            accept = partial(choose, jax.random.uniform(for_judging) < chances[-1])
            chain, now = accept(proposed, chain), accept(then, now)
        return chain, sum(chances) / len(chances)  # type: ignore[return-value]
