"""Check the samples of a posterior, and label them as `Draws`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from smss_jax._jax.closures import Closure
from smss_jax.model.priors.coefficients import INDICATOR, TIME, axes
from smss_jax.posterior.draws import (
    CATEGORY,
    BreakSites,
    ComponentSites,
    Draws,
    Observations,
    OutlierSpells,
    PathDraws,
    Regressors,
    Thinned,
    sample_shape,
)
from smss_jax.posterior.information import assess
from smss_jax.specification.job import Job, series_index
from smss_jax.tracing.extraction import raw_data
from smss_jax.tracing.outcome import read_observed, read_raw_data
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call, Record, record_model


class Samples(NamedTuple):
    """What any way to get a posterior returns. The fields are those of `Draws`, without labels."""

    parameters: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    ends: dict[str, np.ndarray]
    contributions: Thinned
    effects: Mapping[str, np.ndarray]
    states: Thinned
    all_paths: PathDraws | None = None


def draw_bytes(traced: TracedModel) -> tuple[int, int, int]:
    """About the size of a draw of each group of `Outputs`, known before anything is compiled."""
    record = traced.record
    own = (record.all_sites[k] for k in (*traced.user_sites, *record.normal, *record.imputed))
    sizes = np.array([sum(np.size(site.value) for site in own), 0, 0])
    for system, layout in zip(traced.systems, traced.layouts, strict=True):
        effects = 4 if layout.family.uniforms else 2
        paths = layout.length * np.array(
            [len(layout.parts) + effects, layout.parts[-1].shocks.stop + bool(layout.volatility)]
        )
        sizes += [
            len(layout.block_of)
            + len(layout.block_sizes)
            + layout.num_hypers
            + layout.parts[-1].start.stop
            + layout.num_states
            + 2
            + (3 * len(system.priors.events.log_crowding) if layout.breaks else 0)
            + len(layout.outliers) * layout.length,
            *paths,
        ]
    parameters, contributions, innovations = (8 * sizes).tolist()
    return parameters, contributions, innovations


def _labels(record: Record, observed: str) -> tuple[dict[str, list[str]], dict[str, pd.Index]]:
    dims, coords = {**record.dims, observed: [TIME]}, {}
    length = len(record.sites[observed].value)
    shapes = {k: np.shape(site.value) for k, site in record.all_sites.items()}
    for name, shape in (shapes | {k: np.shape(v) for k, v in record.deterministic.items()}).items():
        # A plate of the user's may be called as our axis of times is, and have another length.
        pairs = zip(dims.get(name, ()), shape, strict=False)
        dims[name] = [
            f"{dim}_{size}" if dim == TIME and size != length else dim for dim, size in pairs
        ]
    for name, declared in record.components.items():
        if declared.definition.written:
            continue
        dims[name] = [TIME]
        for role, site in declared.sites.items():
            dims[site.name] = axes(name, role, len(site.fn.shape()))
            if (labels := declared.definition.labels.get(role)) is not None and dims[site.name]:
                coords[dims[site.name][-1]] = pd.Index(list(labels), tupleize_cols=False)
        if declared.definition.breaks:
            coords[dims[declared.sites["events"].name][-1]] = pd.Index(["time", "kind"])
    return dims, coords


def _at_each(function: Callable, draws: Mapping[str, np.ndarray]) -> Any:
    """Apply a function of the sites to every draw, by a program that other data sets share."""
    return jax.device_get(Closure.of(jax.vmap(jax.vmap(function)), draws)(draws))


def _deterministic(call: Call, parameters: dict, contributions: Thinned) -> dict[str, np.ndarray]:
    """The model's own deterministic sites, at the draws whose contributions were kept."""
    draws = {k: v[:, :: contributions.stride] for k, v in parameters.items()}
    draws |= contributions.values
    return _at_each(lambda z: record_model(call, z).deterministic, draws)


def _sizes(call: Call, traced: TracedModel, parameters: dict, stride: int) -> list[np.ndarray]:
    """The size and the shape of the observations' distribution, for `Observations`."""

    def one(user_sites: dict) -> tuple:
        return raw_data(traced.layout, call, user_sites)[1:]

    if not traced.user_sites:
        return list(map(np.asarray, read_raw_data(traced.layout.outcome, traced.record)[1:]))
    draws = {name: parameters[name][:, ::stride] for name in traced.user_sites}
    both = [x[0, 0].copy() if not np.ptp(x, (0, 1)).any() else x for x in _at_each(one, draws)]
    return [x[..., :1].copy() if x.ndim > 1 and not np.ptp(x, 2).any() else x for x in both]


def _regressions(job: Job, traced: TracedModel) -> dict[str, Regressors]:
    found = {}
    for system in traced.systems:
        for part in system.layout.parts:
            labels = traced.record.components[part.name].definition.labels.get("states")
            columns = system.matrices.loadings[:, part.states.at]
            if part.initial:
                columns = system.matrices.design[:, part.initial.columns.at]
            if labels is not None and columns.size:
                labels = pd.Index(list(labels), tupleize_cols=False)
                information = system.data.weights @ columns**2
                found[part.name] = Regressors(labels, part.states_site, information, *job.centring)
    return found


def _breaks(traced: TracedModel) -> Iterator[BreakSites]:
    """Yield each component of breaks, with the coefficients whose regressors its kinds share."""
    for system in traced.systems:
        if not (breaks := system.layout.breaks):
            continue
        own, shapes = (
            traced.record.components[breaks.name].definition.breaks,
            system.matrices.events,
        )
        regressors: dict[tuple[str, object], np.ndarray] = {}
        for part in system.layout.parts:
            labels = traced.record.components[part.name].definition.labels.get("states")
            if labels is not None and part.initial:
                columns = system.matrices.design[:, part.initial.columns.at].T
                regressors |= {(part.name, k): x for k, x in zip(labels, columns, strict=True)}
        assert own
        changed = []
        for kind, source in zip(own.kinds, shapes.source[0], strict=True):
            same = (
                k for k, x in regressors.items() if np.array_equal(x, shapes.regressors[:, source])
            )
            changed.append(next(same, None) if kind in ("level", "coefficient") else None)
        yield BreakSites(breaks.name, *own[:3], tuple(changed))


def _outliers(traced: TracedModel) -> Iterator[OutlierSpells]:
    """Yield each component of outliers, with the time at which each of its spells begins."""
    for system in traced.systems:
        for part, spells in zip(system.layout.outliers, system.matrices.outliers, strict=True):
            yield OutlierSpells(part.name, part.spell or "", np.asarray(spells.times[:, 0]))


def label(job: Job, traced: TracedModel, samples: Samples) -> Draws:
    """Check and label the draws."""
    layout, record = traced.layout, traced.record
    parameters, stats, ends, contributions, effects, states, all_paths = samples
    outliers = tuple(_outliers(traced))
    for name in (each.sites.effects for each in outliers):
        # A sampler may have padded the series.
        parameters[name] = parameters[name][..., : layout.length]
    # Paths that are not drawn yet are checked when they are.
    paths = contributions.values if isinstance(contributions.values, dict) else {}
    if broken := [name for name, v in (parameters | paths).items() if not np.isfinite(v).all()]:
        raise FloatingPointError(
            f"The draws of {broken} are not finite. Look for an explosive transition, a prior in "
            "the wrong units, or an improper prior that the data cannot make up for."
        )
    if record.deterministic:
        derived = _deterministic(job.call, parameters, contributions)
        contributions = contributions._replace(values={**contributions.values, **derived})
    components = []
    for name, (definition, sites, *_) in record.components.items():
        for site in (sites[role] for role in INDICATOR.values() if role in sites):
            if site.given:
                shape = (*sample_shape(parameters), *site.fn.shape())
                parameters[site.name] = np.full(shape, site.value, int)
        if definition.volatility or definition.written:
            continue
        names = [sites[r].name if r in sites else None for pair in INDICATOR.items() for r in pair]
        components.append(ComponentSites(name, *names, definition.seasonal, definition.effect))  # type: ignore[call-arg, arg-type]
    index = series_index(traced) if job.index is None else job.index
    data = record.sites[layout.observed].value
    dims, coords = _labels(record, layout.observed)
    values, notes = read_observed(layout.outcome, record), job.notes + traced.notes
    if layout.volatility and (zeros := (values == 0) & (traced.system.data.weights == 0)).any():
        values = np.where(zeros, np.nan, values)
        notes += (
            f"{zeros.sum()} values are exactly zero. Under volatility they count as missing.",
        )
    if layout.outcome.category is not None:
        named = getattr(data, "columns", range(effects["signal"].shape[-1]))
        coords[CATEGORY] = pd.Index(named if job.categories is None else job.categories)
        dims[layout.observed] = [TIME, CATEGORY][: values.ndim]
    table = (
        pd.DataFrame(values, index, coords[CATEGORY])
        if values.ndim > 1
        else pd.Series(values, index)
    )
    size, shapes = _sizes(traced.call, traced, parameters, contributions.stride)
    own = {*layout.user_sites, *record.normal, *record.imputed}
    made = {site for each in record.components.values() for site in each.parameters}
    draws = Draws(
        parameters,
        contributions,
        effects,
        states,
        ends,
        stats,
        tuple(components),
        layout.noise,
        layout.dispersion[0] if layout.dispersion else None,
        Observations(
            layout.observed,
            table,
            layout.family,
            size,
            shapes,
            layout.dispersion[1] if layout.dispersion else 1.0,
            job.exposure,
            job.transform,
            job.shut,
        ),
        dims,
        coords | {TIME: index},
        notes,
        layout.volatility.name if layout.volatility else None,
        _regressions(job, traced),
        all_paths=all_paths,
        breaks=tuple(_breaks(traced)) or None,
        own=tuple(name for name in record.dims if name in own and name not in made),
        outliers=outliers,
    )
    return assess(draws.unpadded(), traced.systems, job.zeros)


def padded(sites: Mapping[str, np.ndarray], traced: TracedModel) -> dict[str, np.ndarray]:
    """Draws along one axis, with the columns back that `Draws.unpadded` took off."""
    record, found = traced.record, dict(sites)
    own = (site for each in record.components.values() for site in each.sites.values())
    hypers = (record.sites[each.site] for layout in traced.layouts for each in layout.hypers)
    for site, filler in [*((each, 0) for each in own), *((each, 1) for each in hypers)]:
        if site.name in sites and site.fn.shape():
            shape = np.shape(values := sites[site.name])
            margins = [(0, 0)] * (len(shape) - 1) + [(0, site.fn.shape()[-1] - shape[-1])]
            found[site.name] = np.pad(values, margins, constant_values=filler)
    return found
