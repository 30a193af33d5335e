"""Which moves a panel gets. They are chosen from its structure, without the user's help."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax.kernels.chain import Update
from smss_jax.kernels.default_steps import default_steps
from smss_jax.kernels.panel import exchange
from smss_jax.kernels.panel.few import Twins
from smss_jax.kernels.panel.jointly import Integrated, Walker, walked_columns
from smss_jax.kernels.panel.pooled import is_plain, pooled_layout, shared_updates
from smss_jax.kernels.panel.sharing import MOST_STATES
from smss_jax.kernels.step import compose
from smss_jax.kernels.steps.auxiliary_mixture import AuxiliaryMixture
from smss_jax.kernels.steps.inclusion_rates import InclusionRates
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.model.priors.spike_slab import NormalLaw
from smss_jax.ssm import Layout
from smss_jax.ssm.joint import own_columns
from smss_jax.ssm.layout import Group, Part
from smss_jax.ssm.panel import Member, Panel
from smss_jax.tracing.panel.traced import TracedPanel
from smss_jax.tracing.written.explanations import MANY_COORDINATES

MOST_JOINT = 16, 64
"""Up to so many states and initial values in all, one filter takes the whole panel."""


class SharedPlan(NamedTuple):
    """How one shared component is drawn."""

    layout: Layout
    updates: tuple[Update, ...]
    twins: tuple[int | None, ...]
    """For each cohort, its own component with the same dynamics, if any."""
    free: bool
    """Whether all its loadings are unknown, so that its path could have any size and sign."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class PanelPlan:
    """The moves of a sweep. As a static part of the state, a new one compiles anew."""

    series: tuple[tuple[Update, ...], ...]
    shared: tuple[SharedPlan, ...]
    exchanges: tuple[exchange.Exchange, ...]
    trends: tuple[tuple[Twins, ...], ...]
    """The twins with so few states that a move integrates them out, in place of an exchange."""
    swaps: tuple[tuple[int, int], ...]
    """The shared levels and slopes that can take one another's place."""
    joint: bool
    """Whether all states are drawn in one block."""
    walker: Walker | None
    collapsed: bool
    coupled: tuple[int, ...]
    """The cohorts whose events are likelier to fall together."""
    associative: bool


def _same(*pair: Any) -> bool:
    """Say whether two trees of arrays are equal."""
    first, second = map(jax.tree.leaves, pair)
    return len(first) == len(second) and all(map(np.array_equal, first, second))


class _Changes(NamedTuple):
    """Which numbers of a panel its own sites change."""

    dynamics: bool = False
    shared: bool = False
    """Those of the shared components' paths, or of the weights."""
    series: bool = False
    """Those of the series' likelihoods."""


def _changes(traced: TracedPanel) -> _Changes:
    """Find what the own sites change, by moving them all."""
    if not (own := traced.own):
        return _Changes()
    steps = np.random.default_rng(0).uniform(0.1, 0.3, own.start.shape)
    both = [own.panel(own.start)[0], own.panel(own.start + steps)[0]]

    def numbers(member: Member) -> tuple:
        system = member.system
        return system.data, system.matrices, system.priors.scale[..., system.layout.traits.known]

    def moving(panel: Panel) -> list:
        every = (member.system.matrices for member in (*panel.cohorts, *panel.shared))
        return [(matrices.dynamics, matrices.recipes) for matrices in every]

    return _Changes(
        not _same(*map(moving, both)),
        not _same(*([[x.weights for x in p.cohorts], list(map(numbers, p.shared))] for p in both)),
        not _same(*(list(map(numbers, p.cohorts)) for p in both)),
    )


def _is_twin(cohort: Member, part: Part, shared: Member) -> bool:
    """Say whether an own component has the dynamics of a shared one, and one scale."""
    if not (part.scale and part.scale.columns.size == 1 == shared.layout.num_scales):
        return False
    if part.build or part.random_start or shared.layout.unknowns or shared.layout.hypers:
        return False
    spans = part.states, part.shocks, part.start
    return all(
        own.ndim == 3
        and np.shape(block := own.values[:, part.states.at, span.at])[1:] == other.values.shape
        and bool(np.all(block == other.values))
        for own, other, span in zip(
            cohort.system.matrices.dynamics, shared.system.matrices.dynamics, spans, strict=True
        )
    )


def _twin(cohort: Member, source: int, shared: Member) -> int | None:
    """Find a cohort's twin of a shared component's states."""
    if not (cohort.aligned and any(link.source == source for link in cohort.links)):
        return None
    parts = enumerate(cohort.layout.parts)
    return next((number for number, part in parts if _is_twin(cohort, part, shared)), None)


def _is_slab(cohort: Member, group: Group | None) -> bool:
    """Say whether a group is one block under a normal or Student t prior around zero."""
    if not (group and group.traits.follows_noise and len(group.sizes) == 1):
        return False
    return not cohort.system.priors.mean[..., group.columns.at].any()


def _is_free(panel: Panel, source: int) -> bool:
    """Say whether a shared component is standard normal, and has only loadings around zero."""
    layout, system = panel.shared[source].layout, panel.shared[source].system
    initial = layout.parts[0].initial
    normal = not initial or (initial.law == NormalLaw() and not initial.indicator)
    if not (normal and layout.known.all() and layout.num_scales < 2) or layout.breaks:
        return False
    for number, place in panel.links_to(source):
        cohort = panel.cohorts[number]
        link = cohort.links[place]
        if link.part is None or cohort.system.priors.mean[:, cohort.column(link)].any():
            return False
    return not (system.priors.mean.any() or layout.hypers)


def _exchange(panel: Panel, number: int, place: int, twin: int | None) -> exchange.Exchange | None:
    """Return the exchange that suits a link, if there is one."""
    cohort = panel.cohorts[number]
    link, layout = cohort.links[place], cohort.layout
    shared = panel.shared[link.source].system
    if link.part is None or not (
        cohort.aligned and _is_slab(cohort, layout.parts[link.part].initial)
    ):
        return None
    if not layout.searched[layout.block_of[cohort.column(link)]]:
        return None
    # The loading's column must be the shared path itself, and that must be standard.
    gains = cohort.weights[:, place, :, 0] * cohort.system.matrices.gains[link.part]
    standard = np.all(gains == 1) and np.all(shared.priors.scale == 1)
    if not (standard and is_plain(shared.layout) and _is_free(panel, link.source)):
        return None
    if not shared.layout.num_states:
        for position, part in enumerate(layout.parts):
            if _is_slab(cohort, part.initial) and position != link.part and part.initial:
                design = cohort.system.matrices.design[..., part.initial.columns.at]
                if _same(design[0], shared.matrices.design):
                    return exchange.Exchange(
                        exchange.divide_pattern, Twins(number, place, position), 2
                    )
        return None
    if shared.layout.num_initial:
        return None
    if twin is not None and _is_slab(cohort, layout.parts[twin].scale):
        return exchange.Exchange(exchange.rotate_states, Twins(number, place, twin))
    transition, shocks, _ = shared.matrices.dynamics
    white = shared.layout.num_states == 1 and not transition.values.any()
    unit = white and np.all(shared.matrices.loadings * shocks.values == 1)
    if unit and layout.noise and layout.family == Gaussian():
        return exchange.Exchange(exchange.rotate_noise, Twins(number, place, link.part))
    return None


def _trends(panel: Panel, exchanges: list[exchange.Exchange]) -> tuple[tuple[Twins, ...], ...]:
    """Return the twins that `share_trends` can take: a level with a slope, others singly."""
    found: list[tuple[Twins, ...]] = []
    for number, cohort in enumerate(panel.cohorts):
        sources, sizes = [link.source for link in cohort.links], dict[Twins, int]()
        for propose, twins, _ in exchanges:
            if propose is exchange.rotate_states and twins.cohort == number:
                size = cohort.layout.parts[twins.part].states.size
                # The move knows of only one way in which a path enters a series.
                if size <= MOST_STATES and sources.count(sources[twins.link]) == 1:
                    sizes[twins] = size
        kinds = sorted(sizes, key=sizes.__getitem__)
        paired = [sizes[each] for each in kinds] == [1, 2]
        found += [tuple(kinds)] if paired else [(each,) for each in kinds]
    return tuple(found)


def _swaps(panel: Panel, trends: tuple[tuple[Twins, ...], ...]) -> tuple[tuple[int, int], ...]:
    """Return the pairs of a shared level and slope that enter each series alike, under slabs."""

    def alike(cohort: Member, pair: tuple[int, int]) -> bool:
        places = [k for k, link in enumerate(cohort.links) if link.source in pair]
        if sorted(cohort.links[k].source for k in places) != sorted(pair):
            return not places
        parts = [cohort.links[k].part or 0 for k in places]
        slabs = all(_is_slab(cohort, cohort.layout.parts[part].initial) for part in parts)
        gains = (cohort.system.matrices.gains[part] for part in parts)
        return slabs and _same(*gains) and _same(*(cohort.weights[:, k] for k in places))

    sources = ([panel.cohorts[x.cohort].links[x.link].source for x in kinds] for kinds in trends)
    pairs = dict.fromkeys((each[0], each[1]) for each in sources if len(each) == 2)
    return tuple(pair for pair in pairs if all(alike(x, pair) for x in panel.cohorts))


def _walker(traced: TracedPanel, changes: _Changes, small: bool) -> Walker | None:
    """Choose how the own sites are drawn, and whether other parameters move with them."""
    panel, count = traced.panel, len(traced.own.start) if traced.own else 0
    normal = all(cohort.layout.family == Gaussian() for cohort in panel.cohorts)
    if normal and small and panel.shared:
        every = [*zip(panel.cohorts, panel.sizes, strict=True), *((x, 1) for x in panel.shared)]
        always = sum(size * sum(map(len, walked_columns(member))) for member, size in every)
        rest = sum(size * (bool(x.layout.noise) + x.layout.num_unknowns) for x, size in every)
        joined = count + always + rest <= MANY_COORDINATES
        if count or (always and joined):
            return Walker("all", joined, changes.dynamics)
    if not count:
        return None
    integrated: Integrated = "none"
    if normal and (changes.shared or changes.series):
        integrated = "shared" if changes.shared else "own"
    return Walker(integrated, False, changes.dynamics)


def panel_plan(traced: TracedPanel, collapsed: bool, associative: bool = False) -> PanelPlan:
    """Choose the moves of a panel."""
    panel, changes = traced.panel, _changes(traced)
    approximate = any(cohort.layout.family.corrected for cohort in panel.cohorts)
    series = []
    for cohort in panel.cohorts:
        steps = default_steps(cohort.layout, collapsed)
        steps = [x for x in steps if not isinstance(x, InclusionRates | AuxiliaryMixture)]
        others = ["shared components"] * any(link.part is not None for link in cohort.links)
        series.append(compose(steps, cohort.layout, laplace=collapsed, others=others))
    shared, exchanges = [], []
    for source, member in enumerate(panel.shared):
        layout = pooled_layout(member.layout, approximate)
        twins = tuple(None if changes.dynamics else _twin(x, source, member) for x in panel.cohorts)
        free = _is_free(panel, source)
        shared.append(SharedPlan(layout, shared_updates(layout, collapsed), twins, free))
        for number, place in () if changes.dynamics or changes.shared else panel.links_to(source):
            exchanges.append(_exchange(panel, number, place, twins[number]))
    every = [*zip(panel.cohorts, panel.sizes, strict=True), *((x, 1) for x in panel.shared)]
    sizes = np.sum([[k * x.layout.num_states, k * len(own_columns(x))] for x, k in every], 0)
    small = bool(np.all(sizes <= MOST_JOINT))
    coupled = (k for k, x in enumerate(panel.cohorts) if x.aligned and x.layout.breaks)
    exchanges += [
        each._replace(propose=exchange.slide_noise, size=2)
        for each in exchanges
        if each and each.propose is exchange.rotate_noise and panel.sizes[each.twins.cohort] > 1
    ]
    trends = _trends(panel, [each for each in exchanges if each])
    return PanelPlan(
        tuple(series),
        tuple(shared),
        tuple(each for each in exchanges if each and not any(each.twins in x for x in trends)),
        trends,
        _swaps(panel, trends),
        small,
        _walker(traced, changes, small),
        collapsed,
        tuple(coupled) if traced.common_events else (),
        associative,
    )
