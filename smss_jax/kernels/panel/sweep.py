"""One sweep over a panel: the model's own sites, each series, and then what they share."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import ASSOCIATIVE, Values
from smss_jax._jax.closures import Closure
from smss_jax.kernels.chain import Chain, first_chain
from smss_jax.kernels.own_sites.moves import Block, first_block
from smss_jax.kernels.panel.chains import Normalised, PanelChain, replaced
from smss_jax.kernels.panel.jointly import draw_jointly
from smss_jax.kernels.panel.plan import PanelPlan
from smss_jax.kernels.panel.pooled import is_plain, step_shared
from smss_jax.kernels.panel.rates import draw_panel_rates
from smss_jax.kernels.panel.rescaling import rescale
from smss_jax.kernels.panel.ridges import absorb, largest_waves, move_waves
from smss_jax.kernels.panel.sharing import share_trends
from smss_jax.kernels.panel.swapping import swap_trends
from smss_jax.kernels.sweep import apply_updates
from smss_jax.model.priors.common_events import log_factors, typical_rates
from smss_jax.ssm.joint import Rows, rows_of
from smss_jax.ssm.panel import Member, Panel
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.panel.traced import TracedPanel

_WAVES = 5, 16
"""How many waves a shared component moves by: if every series has a twin of it, and otherwise."""


class PanelNumbers(NamedTuple):
    """The data that a sweep takes beside its state."""

    panel: Panel | Closure
    """With own sites, a function of their coordinates."""
    rows: Rows
    waves: tuple[np.ndarray, ...]
    units: PanelChain
    """The order of size of each series' noise."""

    def at(self, free: Values) -> tuple[Panel, Array]:
        """Return the panel at the own sites' coordinates, and the log prior of those."""
        return self.panel(free) if isinstance(self.panel, Closure) else (self.panel, jnp.zeros(()))


class PanelState(NamedTuple):
    """One chain between two sweeps."""

    chain: PanelChain
    rates: Values
    """The inclusion rates of the whole panel."""
    free: Values
    """The coordinates of the model's own sites."""
    block: Block | None
    correction_rate: Values
    plan: PanelPlan
    rng_key: Values


def _stacked(items: list[Any]) -> Any:
    """Stack trees of arrays along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def begin(
    traced: TracedPanel, plan: PanelPlan, key: Values, num_warmup: int
) -> tuple[PanelState, PanelNumbers]:
    """Return a chain's first state, in the unrestricted model, and the numbers of its sweeps."""
    panel = traced.panel
    systems = [[c.at(k).system for k in range(len(c.pools))] for c in panel.cohorts]
    chain = PanelChain(
        tuple(_stacked([first_chain(system, num_warmup) for system in own]) for own in systems),
        tuple(first_chain(member.system, num_warmup) for member in panel.shared),
    )
    units: Any = tuple(np.array([first_guess(each).sigma for each in own]) for own in systems)
    waves = []
    for source, (member, own) in enumerate(zip(panel.shared, plan.shared, strict=True)):
        lacking = any(own.twins[cohort] is None for cohort, _ in panel.links_to(source))
        # A white noise is as large at all frequencies, so a few of them would not help.
        lasting = np.any(member.system.matrices.dynamics.transition.values)
        waves.append(largest_waves(member.system, _WAVES[lacking] if lasting else 0))
    numbers = PanelNumbers(
        traced.own.panel if traced.own else panel,
        rows_of(panel),
        tuple(waves),
        PanelChain(units, (np.float64(1),) * len(panel.shared)),  # type: ignore[arg-type]
    )
    free, block = traced.own.start if traced.own else np.zeros(0), None
    if walker := plan.walker:
        point = jax.jit(lambda *given: walker.point(*given)[0])(free, chain, panel, numbers.units)
        block = first_block(np.asarray(point), len(point))
    count = 1 + max(int(np.max(x.pools, initial=-1)) for x in (*panel.cohorts, *panel.shared))
    return PanelState(chain, np.full(count, 0.5), free, block, np.float64(1), plan, key), numbers


def _event_counts(candidates: Array, size: int) -> Array:
    """Count the events at each of `size` candidates."""
    return jnp.zeros(size, int).at[candidates].add(candidates >= 0)


def sweep_series(plan: PanelPlan, key: Array, chain: PanelChain, panel: Panel) -> PanelChain:
    """Apply each series' own steps, given the shared paths and the other series' events."""
    paths, counts = chain.paths(panel), jnp.zeros(0, int)
    if plan.coupled:
        every = jnp.concatenate(
            [panel.cohorts[k].system.priors.events.log_rates for k in plan.coupled]
        )
        factors = partial(log_factors, size=len(every), log_rates=typical_rates(every))
        found = (chain.series[k].params.events.candidates for k in plan.coupled)
        counts = sum(_event_counts(each, every[0].size) for each in found)  # type: ignore[assignment]

    def visit(number: int, carry: tuple, each: tuple[Member, Chain]) -> tuple[tuple, Chain]:
        (key, counts), (member, own) = carry, each
        system = member.given(paths)
        if number in plan.coupled:
            counts -= _event_counts(own.params.events.candidates, len(counts))
            prior, boosts = system.priors.events, factors(counts + 1) - factors(counts)
            log_rates = prior.log_rates + boosts.reshape(prior.log_rates.shape)
            system = system.with_priors(events=prior._replace(log_rates=log_rates, distinct=True))
        repeats = plan.collapsed and member.layout.family.corrected
        key, own = apply_updates(plan.series[number], repeats, key, own, system)
        if number in plan.coupled:
            counts += _event_counts(own.params.events.candidates, len(counts))
        return (key, counts), own

    for number, each in enumerate(zip(panel.cohorts, chain.series, strict=True)):
        (key, counts), moved = lax.scan(partial(visit, number), (key, counts), each)
        chain = chain._replace(series=replaced(chain.series, number, moved))
    return chain


def normal_moves(plan: PanelPlan, numbers: PanelNumbers, exact: bool) -> list[Callable]:
    """List the moves of the shared components that need normal observations.

    Unless those are `exact`, each step is a move by itself, so that each is reversible.
    """
    moves: list[Callable] = []
    for source, own in enumerate(plan.shared):
        if not (plan.joint and exact and is_plain(own.layout)):
            runs = [own.updates] if exact else [(update,) for update in own.updates]
            moves += [partial(step_shared, source, own.layout, run) for run in runs]
        if not plan.joint and any(twin is not None for twin in own.twins):
            moves.append(partial(absorb, source, own.twins))
    if not plan.joint and any(
        x.layout.num_initial or w.size for x, w in zip(plan.shared, numbers.waves, strict=True)
    ):
        moves.append(partial(move_waves, numbers.waves))
    elif plan.joint and not (plan.walker and plan.walker.integrated == "all"):
        moves.append(partial(draw_jointly, numbers.rows))
    # From here to the end of the sweep the inclusion rates are stale.
    moves += [partial(swap_trends, sources) for sources in plan.swaps]
    return moves + [partial(share_trends, kinds) for kinds in plan.trends]


def sweep_shared(
    plan: PanelPlan, key: Array, chain: PanelChain, panel: Panel, numbers: PanelNumbers
) -> tuple[PanelChain, Array]:
    """Move the shared components. Return with the chain how often the true likelihood agreed."""
    for_family, for_moves, for_rest = jax.random.split(key, 3)
    exact = not any(cohort.layout.family.corrected for cohort in panel.cohorts)
    normalised = Normalised.draw(for_family, chain, panel)
    chain, rate = normalised.corrected(for_moves, chain, normal_moves(plan, numbers, exact))
    moves: list[Any] = list(plan.exchanges)
    moves += [partial(rescale, k) for k, own in enumerate(plan.shared) if own.free]
    for number, move in enumerate(moves):
        chain = move(jax.random.fold_in(for_rest, number), chain, panel)
    shared = tuple(own.adapted(iteration=own.adaptation.iteration + 1) for own in chain.shared)
    return chain._replace(shared=shared), rate


def next_panel_state(state: PanelState, numbers: PanelNumbers) -> PanelState:
    """Advance one chain by one sweep."""
    chain, rates, free, block, correction, plan, key = jax.tree.map(jnp.asarray, state)
    numbers = jax.tree.map(jnp.asarray, numbers)
    key, for_own, for_rates, for_series, for_shared = jax.random.split(key, 5)
    with ASSOCIATIVE(plan.associative):
        if plan.walker:
            chain, free, block = plan.walker(for_own, chain, free, block, numbers, rates)
        panel = jax.tree.map(jnp.asarray, numbers.at(free)[0])
        chain = sweep_series(plan, for_series, chain, panel)
        if panel.shared:
            chain, correction = sweep_shared(plan, for_shared, chain, panel, numbers)
        if len(rates):
            chain, rates = draw_panel_rates(for_rates, chain, panel, len(rates))
    return PanelState(chain, rates, free, block, correction, plan, key)
