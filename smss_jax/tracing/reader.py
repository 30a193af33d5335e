"""Turn a NumPyro model into a `StateSpace`, or refuse it by name."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smss_jax._jax import Values, is_traced
from smss_jax._jax.closures import eagerly
from smss_jax._jax.devices import computing
from smss_jax.gaussian.batched import block_spans
from smss_jax.gaussian.sparse import Spans, spans_of
from smss_jax.model.components.matrices import Matrices
from smss_jax.model.parameters import START_VARIANCE
from smss_jax.model.priors.coefficients import INDICATOR
from smss_jax.model.priors.noise import NoiseLaw, noise_prior
from smss_jax.ssm import StateSpace
from smss_jax.ssm.layout import Group, Layout, Outcome, Part, Patterns, Span, Unknown
from smss_jax.tracing import checks, choices
from smss_jax.tracing.extraction import (
    coefficient_priors,
    extract,
    joint_matrices,
    only_components,
    reference_values,
)
from smss_jax.tracing.hiding import hide_future
from smss_jax.tracing.probing import Dependence, PlainForm, Prober
from smss_jax.tracing.recording import Call, Record, record_model
from smss_jax.tracing.stand_ins import CLOSED_OVER, check_when_known, stand_in
from smss_jax.tracing.written.explanations import refuse_unrecognised, slow_sites
from smss_jax.tracing.written.recognition import recognise


class TracedModel(NamedTuple):
    """A model that has been traced and checked."""

    systems: tuple[StateSpace, ...]
    """A system for each linear predictor, at plausible values of the model's own sites."""
    record: Record
    """A run of the model at those values."""
    call: Call
    notes: tuple[str, ...] = ()
    """What the user should know of sites that are drawn slowly."""

    @property
    def system(self) -> StateSpace:
        """The first system. The predictors of one observed site share its times, gaps and noise."""
        return self.systems[0]

    @property
    def layout(self) -> Layout:
        return self.system.layout

    def before(self, time: int) -> tuple[StateSpace, ...]:
        """Return the systems with gaps from `time` on. They keep their shape, and so their code."""
        call = hide_future(self.call, self.layout.observed, time)
        with computing():
            return tuple(extract(layout, call, self.user_sites) for layout in self.layouts)

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return tuple(system.layout for system in self.systems)

    @property
    def user_sites(self) -> dict[str, Values]:
        """A plausible value of each of the model's own sites."""
        sites = self.record.all_sites
        return {name: sites[name].value for name in self.layout.user_sites}

    @property
    def has_own_sites(self) -> bool:
        """Whether the model has any latent site that neither a component nor its noise makes."""
        return bool(self.layout.user_sites or self.record.normal or self.record.imputed)

    def as_written(self) -> "TracedModel":
        """Return the model with its normal sites given, like its other own sites."""
        if not self.call.normal:
            return self
        call, old = self.call._replace(normal=self.call.normal.given), self.layout
        rng, shapes = np.random.default_rng(0), call.normal.shapes.items()
        # At zero, a site would hide that the model uses the arrays which it multiplies.
        normal = {name: choices.standard(rng.standard_normal(shape)) for name, shape in shapes}
        with computing():
            record = record_model(call, reference_values(old, self.user_sites | normal))
            values = self.user_sites | {name: site.value for name, site in record.normal.items()}
            relative = frozenset(group.site for group in old.groups if group.relative)
            pools = tuple((k, _members(old, i)) for i, k in enumerate(old.pools))
            roles = Dependence((), old.noise, old.dispersion, relative, pools)
            layout = build_layout([record], roles, old.outcome, old.unknowns, old.hypers)
            # One run may have zeros in places where others have not.
            kept = {
                k: v[: len(getattr(layout.patterns, k))] for k, v in old.patterns._asdict().items()
            }
            layout = replace(layout, patterns=Patterns(**kept), user_sites=tuple(values))
            return TracedModel((extract(layout, call, values, record=record),), record, call)


def _members(layout: Layout, pool: int) -> frozenset[tuple[str, int]]:
    """Return the blocks whose inclusion probability is this Beta site, as `Dependence` has them."""
    return frozenset((g.site, i) for g in layout.groups for i, k in enumerate(g.pools) if k == pool)


def trace_model(
    call: Call,
    taken: Collection[str] = (),
    draw_dynamics: bool = True,
    rows: Values = None,
    plain: PlainForm | None = None,
    written: bool = True,
) -> TracedModel:
    """Trace a model into its state space systems, and check them.

    Sites in `taken` belong to another kernel, as do the unknown parameters of components'
    dynamics unless `draw_dynamics`. Errors name observations by the labels in `rows`. A model whose
    `plain` form is known needs no probes. If it may be `written` by hand, in whole or in part, the
    engine takes over the normal sites that it can.
    """
    with eagerly():
        reasons: dict[str, str] = {}
        if written:
            call, reasons = recognise(call)
        # Under vmap or jit, the structure is found on values that stand in for the unknown ones.
        known = stand_in(call)
        records, dependence = _probe(known, taken, plain, reasons)
        sites = records[0].sites
        owned = {dependence.noise, *(dependence.dispersion or ())[:1], *dict(dependence.pools)}
        layouts = []
        for outcome, names in dependence.equations:
            own = [only_components(record, names) for record in records]
            unknowns = find_unknowns(own[0], taken, hypers=False) if draw_dynamics else ()
            hypers = find_unknowns(own[0], taken, hypers=True)
            layouts.append(build_layout(own, dependence, outcome, unknowns, hypers))
            owned |= {unknown.site for unknown in unknowns + hypers}
        names = tuple(k for k, site in sites.items() if not site.given and k not in owned)
        layouts = [replace(layout, user_sites=names) for layout in layouts]
        values = {k: sites[k].value for k in names if sites[k].fn.support.is_discrete}
        record = record_model(call, reference_values(layouts[0], values), None if names else 0)
        values = {name: record.sites[name].value for name in names}
        if known is call:
            if is_traced([(site.fn, site.value) for site in record.sites.values()]):
                raise TypeError(CLOSED_OVER)
            for layout in layouts:
                checks.check_data(layout, record, rows)
                checks.check_priors(layout, record)
                if not plain:
                    checks.check_densities(layout, record)
        systems = tuple(extract(layout, call, values, bool(plain), record) for layout in layouts)
        if known is call:
            checks.check_systems(systems, record)
        else:
            check_when_known(layouts[0], record)
    return TracedModel(systems, record, call, slow_sites(layouts[0], record, reasons))


def _probe(
    call: Call, taken: Collection[str], plain: PlainForm | None, reasons: Mapping[str, str]
) -> tuple[list[Record], Dependence]:
    """Return runs of a model that show all its patterns, and the roles of its sites."""
    patterns = []
    if call.normal:
        patterns = [record_model(call._replace(normal=call.normal.structure), {}, None)]
        if len(patterns[0].components) == 1:
            # All is known of a model with no component but that of its normal sites.
            checks.check_sites(patterns[0], taken)
            equation = call.normal.outcome, tuple(patterns[0].components)
            return patterns, Dependence((equation,), None, None, frozenset(), ())
    first = Prober(call, seed=0)
    if is_traced([(site.fn, site.value) for site in first.record.sites.values()]):
        raise TypeError(CLOSED_OVER)
    if not any(declared.sites for declared in first.record.components.values()):
        refuse_unrecognised(first.record, reasons)
    checks.check_sites(first.record, taken)
    dependence = plain.dependence(first.record) if plain else first.dependence(taken)
    owned = {dependence.noise, *(dependence.dispersion or ())[:1], *dict(dependence.pools)}
    rest = [name for name in first.latent if name not in owned]
    others = [Prober(call, seed) for seed in (1, 2) if rest and not plain]
    if any(other.dependence(taken) != dependence for other in others):
        raise ValueError(
            f"The model's structure changes with the values of {rest}. They may change its "
            "numbers only."
        )
    records = [prober.record for prober in (first, *others)]
    checks.check_known(records)
    return records + patterns, dependence


def _spans(sizes: Sequence[int]) -> Iterator[Span]:
    """Lay spans of these sizes end to end, from position 0."""
    edges = np.cumsum([0, *sizes]).tolist()
    return map(Span, edges[:-1], edges[1:])


def find_unknowns(record: Record, taken: Collection[str], hypers: bool) -> tuple[Unknown, ...]:
    """Find the hyperparameters that are sites, or else the dynamics for the collapsed move."""
    priors = coefficient_priors(record)
    fixed = all(role != "scale" for _, role, _ in priors)
    if not hypers and (fixed or any(p.law.traits.fractional for *_, p in priors)):
        return ()
    found = [
        (site.name, name, site.parameter, site.fn.shape())
        for name, declared in record.components.items()
        for site in map(record.sites.__getitem__, declared.parameters)
        if site.parameter and not site.given and site.name not in taken
        if (site.parameter in declared.definition.settings) == hypers
    ]
    spans = _spans([math.prod(shape) for *_, shape in found])
    return tuple(Unknown(*each, span) for each, span in zip(found, spans, strict=True))


def _across_block(transitions: Sequence[np.ndarray], parts: Sequence[Part]) -> Spans:
    """Return the `block_spans` of a transition, given its values in several runs of the model."""
    values = np.concatenate([np.asarray(x if x.ndim == 3 else x[None]) for x in transitions])
    # Where the dynamics change or are unknown, no entries of the powers may cancel.
    free = (values != values[0]).any((0, 2))
    for part in parts:
        free[part.states.at] |= part.build is not None
    return block_spans(np.where(free[:, None], (values != 0).any(0), values[0]))


def build_layout(
    records: Sequence[Record],
    dependence: Dependence,
    outcome: Outcome,
    unknowns: tuple[Unknown, ...],
    hypers: tuple[Unknown, ...],
) -> Layout:
    """Build the layout of one linear predictor. Its patterns cover those of all `records`."""
    record = records[0]
    priors = coefficient_priors(record)
    columns = _spans([math.prod(prior.shape) for *_, prior in priors])
    blocks = _spans([math.prod(prior.block_shape) for *_, prior in priors])
    own = {site.name for each in record.components.values() for site in each.sites.values()}
    pools = {name: members for name, members in dependence.pools if min(members)[0] in own}
    pool_of = {block: i for i, members in enumerate(pools.values()) for block in members}
    groups = {}
    for (name, role, prior), column_span, block_span in zip(priors, columns, blocks, strict=True):
        sites = record.components[name].sites
        site, indicator = sites[role].name, sites.get(INDICATOR[role])
        groups[name, role] = Group(
            site,
            list(record.components).index(name),
            role,
            prior.law,
            prior.shape,
            prior.block_shape,
            prior.sizes,
            column_span,
            block_span,
            relative=site in dependence.relative,
            indicator=indicator.name if indicator else None,
            held=bool(indicator and indicator.given),
            pools=tuple(pool_of.get((site, i), -1) for i in range(block_span.size)),
        )
    matrices = [declared.definition.matrices for declared in record.components.values()]
    spans = [_spans([getattr(m, key).shape[-1] for m in matrices]) for key in Matrices._fields[2:5]]
    parts = []
    for (name, declared), states, shocks, start in zip(
        record.components.items(), *spans, strict=True
    ):
        names = {role: site.name for role, site in declared.sites.items()}
        both = groups.get((name, "initial")), groups.get((name, "scale"))
        paths, definition = (names.get("states"), names.get("start")), declared.definition
        unknown = any(each.part == name for each in unknowns)
        build = definition.recipe.build if definition.recipe and unknown else None
        part = Part(
            name,
            *both,
            states,
            shocks,
            start,
            *paths,
            seasonal=definition.seasonal,
            build=build,
            random_start=START_VARIANCE in definition.settings,
            volatility=definition.volatility,
            stores_innovations=definition.stores_innovations,
            event_kinds=definition.breaks.kinds if definition.breaks else (),
            written=definition.written,
            effect=definition.effect,
            spell=definition.outliers.spell if definition.outliers else None,
        )
        parts.append(part)
    joints = [joint_matrices(each) for each in records]
    patterns = {key: spans_of(np.any([j[key] != 0 for j in joints], 0)) for key in joints[0]}
    patterns["across_block"] = _across_block([j["transition"] for j in joints], parts)
    noise = noise_prior(record.sites[dependence.noise].fn) if dependence.noise else None
    return Layout(
        outcome,
        len(record.sites[outcome.site].value),
        tuple(parts),
        Patterns(**patterns),
        dependence.noise,
        noise[0] if noise else NoiseLaw(),
        dependence.dispersion,
        tuple(pools),
        unknowns,
        hypers,
        user_sites=(),
    )
