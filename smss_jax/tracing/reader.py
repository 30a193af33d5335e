"""Turn a NumPyro model into a `Problem`, or refuse it by name."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax.arrays import Values, as_float, is_traced, namespace
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Sparse, spans_of
from smss_jax.model.components.matrices import Matrices, block_diagonal
from smss_jax.model.components.volatility import zero_gaps
from smss_jax.model.distributions import readout
from smss_jax.model.families.base import Data
from smss_jax.model.parameters import START_VARIANCE
from smss_jax.model.priors.coefficients import INDICATOR, Prior
from smss_jax.model.priors.noise import NoisePrior, noise_prior
from smss_jax.ssm.system import (
    RESOLUTION,
    Group,
    Layout,
    Part,
    Patterns,
    Problem,
    Span,
    Unknown,
)
from smss_jax.tracing import checks
from smss_jax.tracing.outcome import Outcome, linearise
from smss_jax.tracing.probing import Dependence, Prober
from smss_jax.tracing.recording import Call, Record, record_model


class Reading(NamedTuple):
    """A model that has been read and checked."""

    problems: tuple[Problem, ...]
    """One for each linear predictor, at plausible values of any foreign sites."""
    record: Record

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return tuple(problem.layout for problem in self.problems)

    @property
    def foreign(self) -> dict[str, Values]:
        """The plausible value of each foreign site."""
        return {name: self.record.sites[name].value for name in self.problems[0].layout.foreign}


def read(
    call: Call, taken: Collection[str] = (), draw_dynamics: bool = True, rows: Values = None
) -> Reading:
    """Read and check a model.

    Sites in `taken` belong to another kernel, as do the unknown parameters of components'
    dynamics unless `draw_dynamics`. Errors name observations by the labels in `rows`.
    """
    if is_traced(call.args, dict(call.kwargs)):
        raise TypeError(
            "The model cannot be checked on traced arguments. Start the run outside jit and vmap."
        )
    with jax.ensure_compile_time_eval():
        first = Prober(call, seed=0)
        checks.check_sites(first.record, taken)
        dependence = first.dependence(taken)
        owned = {dependence.noise, *(dependence.shape or ())[:1], *dict(dependence.pools)}
        rest = {name: value for name, value in first.latent.items() if name not in owned}
        others = [Prober(call, seed) for seed in (1, 2) if rest]
        if any(other.dependence(taken) != dependence for other in others):
            raise ValueError(
                f"The model's structure changes with the values of {list(rest)}. They may "
                "change its numbers only."
            )
        checks.check_known([prober.record for prober in (first, *others)])
        layouts = []
        for outcome, names in dependence.equations:
            records = [_only(prober.record, names) for prober in (first, *others)]
            unknowns = _unknowns(records[0], taken, hypers=False) if draw_dynamics else ()
            hypers = _unknowns(records[0], taken, hypers=True)
            layouts.append(_layout(records, dependence, outcome, unknowns, hypers))
        drawn = {unknown.site for layout in layouts for unknown in layout.unknowns + layout.hypers}
        foreign = {name: value for name, value in rest.items() if name not in drawn}
        layouts = [replace(layout, foreign=tuple(foreign)) for layout in layouts]
        record = record_model(call, _reference_values(layouts[0], foreign))
        for layout in layouts:
            checks.check_data(layout, record, rows)
            checks.check_priors(layout, record)
        problems = tuple(extract(layout, call, foreign) for layout in layouts)
        checks.check_problems(problems, record)
    return Reading(problems, record)


def _only(record: Record, names: Collection[str]) -> Record:
    return replace(record, components={name: record.components[name] for name in names})


def _reference_values(layout: Layout, foreign: Mapping[str, Values]) -> dict[str, Values]:
    units = filter(None, (layout.noise, layout.shape and layout.shape[0]))
    halves = dict.fromkeys(layout.pools, np.float64(0.5))
    return {**foreign, **halves, **dict.fromkeys(units, np.float64(1))}


def _spans(sizes: Sequence[int]) -> Iterator[Span]:
    edges = np.cumsum([0, *sizes]).tolist()
    return map(Span, edges[:-1], edges[1:])


def _priors(record: Record) -> list[tuple[str, str, Prior]]:
    """The component, role and prior of each group, in the order of the coefficients."""
    return [
        (name, role, prior)
        for role in INDICATOR
        for name, declared in record.components.items()
        if (prior := getattr(declared.definition, role))
    ]


def _joint(record: Record) -> dict[str, Values]:
    """The components' matrices as the diagonal blocks of joint ones, by the names of `Patterns`."""
    each = [declared.definition.matrices for declared in record.components.values()]
    blocks = {key: [getattr(m, key) for m in each] for key in Matrices._fields[2:]}
    blocks["readout"] = [readout(m.shocks) for m in each]
    return {key: block_diagonal(values) for key, values in blocks.items()}


def _unknowns(record: Record, taken: Collection[str], hypers: bool) -> tuple[Unknown, ...]:
    """The hyperparameters that are sites; or else the dynamics that the collapsed move can draw."""
    priors = _priors(record)
    fixed = all(role != "scale" for _, role, _ in priors)
    if not hypers and (fixed or any(p.kind == "fractional" for *_, p in priors)):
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


def _layout(
    records: Sequence[Record],
    dependence: Dependence,
    outcome: Outcome,
    unknowns: tuple[Unknown, ...],
    hypers: tuple[Unknown, ...],
) -> Layout:
    record = records[0]
    priors = _priors(record)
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
            prior.kind,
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
        paths, recipe = (names.get("states"), names.get("start")), declared.definition.recipe
        build = recipe.build if recipe and any(each.part == name for each in unknowns) else None
        parts.append(
            Part(
                name,
                *both,
                states,
                shocks,
                start,
                *paths,
                declared.definition.seasonal,
                build,
                START_VARIANCE in declared.definition.settings,
                declared.definition.volatility,
                declared.definition.stores_shocks,
            )
        )
    joints = [_joint(each) for each in records]
    patterns = {key: spans_of(np.any([j[key] != 0 for j in joints], 0)) for key in joints[0]}
    noise = noise_prior(record.sites[dependence.noise].fn) if dependence.noise else None
    return Layout(
        outcome,
        len(record.sites[outcome.site].value),
        tuple(parts),
        Patterns(**patterns),
        dependence.noise,
        noise[0] if noise else "known",
        dependence.shape,
        tuple(pools),
        unknowns,
        hypers,
        foreign=(),
    )


def extract(layout: Layout, call: Call, foreign: Mapping[str, Values]) -> Problem:
    """The numbers of a model that has been read. Arguments and foreign sites may be traced."""
    values = _reference_values(layout, foreign)
    record = _only(record_model(call, values), [part.name for part in layout.parts])
    offset, gains = linearise(call, layout.outcome, values, record.additive, layout.length)
    gains = {name: gains.get(name, np.zeros(layout.length)) for name in record.components}
    xp = namespace(call.args, dict(call.kwargs), values, offset, gains, _leaves(record))

    def join(arrays: Sequence[Values]) -> Values:
        return xp.concatenate([np.zeros(0), *(xp.ravel(as_float(array)) for array in arrays)])

    priors = _priors(record)
    probabilities, scales = [], join([prior.scale for *_, prior in priors])
    for name, role, prior in priors:
        indicator = record.components[name].sites.get(INDICATOR[role])
        chance = indicator.value if indicator and indicator.given else prior.probability
        chance = 1.0 - prior.held if chance is None else chance
        probabilities.append(xp.broadcast_to(chance, prior.block_shape))

    data, seen = layout.outcome.data(record, offset)
    if layout.volatility:
        seen &= ~zero_gaps(layout.outcome.observed(record), join(probabilities))
    guess = jax.tree.map(as_float, layout.family.guess(data))
    weights = xp.where(seen, guess.weights, 0)
    response = xp.where(seen, guess.response - offset, 0)
    centred = response - (weights * response).sum() / weights.sum()
    resolution = RESOLUTION * float(jnp.finfo(jnp.result_type(float)).eps)

    own = {name: declared.definition.matrices for name, declared in record.components.items()}
    joint = {key: Sparse(v, getattr(layout.patterns, key)) for key, v in _joint(record).items()}
    noise = noise_prior(record.sites[layout.noise].fn) if layout.noise else None
    betas = [record.sites[name].fn for name in layout.pools]
    return Problem(
        layout,
        response,
        weights,
        weights,
        offset,
        data,
        shape_prior=layout.shape and record.sites[layout.shape[0]].fn,
        offsets=None if layout.outcome.category is None else layout.outcome.predictors(record),
        design=xp.hstack([gains[name][:, None] * m.design for name, m in own.items()]),
        loadings=xp.hstack([gains[name][:, None] * m.loadings for name, m in own.items()]),
        own_design=xp.hstack([m.design for m in own.values()]),
        own_loadings=xp.hstack([m.loadings for m in own.values()]),
        gains=tuple(gains[name] for name in own),
        recipes=tuple(
            jax.tree.map(as_float, recipe.parameters)
            if part.build and (recipe := record.components[part.name].definition.recipe)
            else {}
            for part in layout.parts
        ),
        unknown_priors=tuple(record.sites[unknown.site].fn for unknown in layout.unknowns),
        settings=tuple(
            jax.tree.map(as_float, dict(each.definition.settings))
            for each in record.components.values()
        ),
        hyper_priors=tuple(record.sites[hyper.site].fn for hyper in layout.hypers),
        dynamics=Dynamics(joint["transition"], joint["shocks"], joint["start"]),
        scale_map=joint["scale_map"],
        readout=joint["readout"],
        prior_mean=join([prior.loc for *_, prior in priors]),
        prior_scale=xp.where(scales > 0, scales, 1),
        df=join([xp.broadcast_to(prior.df, prior.block_shape) for *_, prior in priors]),
        probability=join(probabilities),
        fraction=join([prior.fraction for *_, prior in priors]).max(initial=0),
        pool_prior=xp.asarray([[b.concentration1, b.concentration0] for b in betas], float).reshape(
            -1, 2
        ),
        noise=NoisePrior(*map(as_float, noise[1] if noise else NoisePrior())),
        count=as_float(seen.sum()),
        floor=resolution * (weights * centred**2).sum(),
    )


def raw_data(layout: Layout, call: Call, foreign: Mapping[str, Values]) -> Data:
    """As `Problem.data`, but with NaN in gaps, and with the model's own sizes and shapes there."""
    return layout.outcome.raw_data(record_model(call, _reference_values(layout, foreign)))


def _leaves(record: Record) -> Any:
    """The arrays that a model may have closed over."""
    sites = [(site.fn, site.value) for site in record.sites.values()]
    return sites, [declared.definition[:3] for declared in record.components.values()]
