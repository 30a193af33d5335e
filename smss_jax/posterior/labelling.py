"""What a run is to do, what it keeps of each state, and the labels that make those `Draws`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from smss_jax.kernels.base import State
from smss_jax.kernels.with_nuts import Shared
from smss_jax.model.priors.coefficients import INDICATOR, TIME, axes
from smss_jax.posterior.draws import (
    CATEGORY,
    ComponentSites,
    Draws,
    Observations,
    Regressors,
    Thinned,
)
from smss_jax.posterior.information import assess
from smss_jax.runtime.running import Outputs
from smss_jax.tracing.reader import Reading, raw_data
from smss_jax.tracing.recording import Call, Record, record_model


@dataclass(frozen=True)
class Job:
    """A model, and how to label what comes out."""

    call: Call
    index: pd.Index | None = None
    notes: tuple[str, ...] = ()
    categories: pd.Index | None = None
    exposure: np.ndarray | float = 1.0
    centring: tuple = ()
    """For a `tvp`, the last fields of its `Regressors`."""
    logged: bool = False
    zeros: tuple = ()
    """For a `tvp`, the labels of the coefficients that the user holds at zero."""
    closed: np.ndarray | None = None
    """Which times lie in a season that is never observed, and so get no forecast."""


def keep(state: State | Shared) -> Outputs:
    """What is stored of a draw."""
    stats = {"acceptance_rate": state.accept_prob}
    ours = state.blocks.block_states[0] if isinstance(state, Shared) else state
    layouts = ours.plan.layouts
    if layouts[0].family.corrected or layouts[0].volatility:
        stats["correction_rate"] = state.correction_rate
    if isinstance(state, Shared):
        stats["diverging"] = state.diverging
    sites, parts = dict(state.z), [part for layout in layouts for part in layout.parts]
    contributions = {part.name: sites.pop(part.name) for part in parts}
    states = {part.states_site: sites.pop(part.states_site) for part in parts if part.states_site}
    ends = {
        part.name: chain.volatility.path[-1:]
        if part.volatility
        else chain.states[-1, part.states.at]
        for chain, layout in zip(ours.chains, layouts, strict=True)
        for part in layout.parts
        if part.states_site
    }
    return Outputs((sites, stats, ends), (contributions, state.effects), states)


def draw_bytes(reading: Reading) -> tuple[int, int, int]:
    """About the size of a draw of each group of `Outputs`, known before anything is compiled."""
    sizes = np.array([sum(np.size(reading.record.sites[k].value) for k in reading.foreign), 0, 0])
    for layout in reading.layouts:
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
            + 2,
            *paths,
        ]
    return tuple(8 * sizes)


def _labels(record: Record, observed: str) -> tuple[dict[str, list[str]], dict[str, pd.Index]]:
    dims, coords = {**record.dims, observed: [TIME]}, {}
    for name, declared in record.components.items():
        dims[name] = [TIME]
        for role, site in declared.sites.items():
            dims[site.name] = axes(name, role, len(site.fn.shape()))
            if (labels := declared.definition.labels.get(role)) is not None and dims[site.name]:
                coords[dims[site.name][-1]] = pd.Index(list(labels), tupleize_cols=False)
    return dims, coords


def series_index(call: Call, reading: Reading) -> pd.Index:
    """The labels of the observed series, or of an argument that could be it."""
    layout = reading.layouts[0]
    for candidate in (
        reading.record.sites[layout.observed].value,
        *call.args,
        *call.kwargs.values(),
    ):
        index = candidate.index if isinstance(candidate, pd.Series | pd.DataFrame) else candidate
        if isinstance(index, pd.Index) and len(index) == layout.length:
            return index
    return pd.RangeIndex(layout.length)


def _deterministic(call: Call, parameters: dict, contributions: Thinned) -> dict[str, np.ndarray]:
    """The model's own deterministic sites, at the draws whose contributions were kept."""
    draws = {k: v[:, :: contributions.stride] for k, v in parameters.items()} | contributions.values
    return jax.device_get(jax.vmap(jax.vmap(lambda z: record_model(call, z).deterministic))(draws))


def _sizes(call: Call, reading: Reading, parameters: dict, stride: int) -> list[np.ndarray]:
    """The size and the shape of the observations' distribution, for `Observations`."""

    def one(foreign: dict) -> tuple:
        return raw_data(reading.layouts[0], call, foreign)[1:]

    if not reading.foreign:
        return list(map(np.asarray, one({})))
    draws = {name: parameters[name][:, ::stride] for name in reading.foreign}
    both = jax.device_get(jax.vmap(jax.vmap(one))(draws))
    return [each[0, 0].copy() if not np.ptp(each, (0, 1)).any() else each for each in both]


def _regressions(job: Job, reading: Reading) -> dict[str, Regressors]:
    found = {}
    for problem in reading.problems:
        for part in problem.layout.parts:
            labels = reading.record.components[part.name].definition.labels.get("states")
            columns = problem.loadings[:, part.states.at]
            if part.initial:
                columns = problem.design[:, part.initial.columns.at]
            if labels is not None and columns.size:
                labels = pd.Index(list(labels), tupleize_cols=False)
                information = problem.weights @ columns**2
                found[part.name] = Regressors(labels, part.states_site, information, *job.centring)
    return found


def gather(job: Job, reading: Reading, gathered: list[Thinned]) -> Draws:
    """Check and label the draws."""
    layout, record = reading.layouts[0], reading.record
    groups: list[Any] = [group.values for group in gathered]
    (parameters, stats, ends), (paths, effects), _ = groups
    if broken := [name for name, v in (parameters | paths).items() if not np.isfinite(v).all()]:
        raise FloatingPointError(
            f"The draws of {broken} are not finite. Look for an explosive transition, a prior in "
            "the wrong units, or an improper prior that the data cannot make up for."
        )
    contributions = Thinned(paths, gathered[1].stride)
    if record.deterministic:
        paths |= _deterministic(job.call, parameters, contributions)
    components = []
    for name, (definition, sites, *_) in record.components.items():
        for site in (sites[role] for role in INDICATOR.values() if role in sites):
            if site.given:
                shape = (*stats["acceptance_rate"].shape, *site.fn.shape())
                parameters[site.name] = np.full(shape, site.value, int)
        if definition.volatility:
            continue
        names = [sites[r].name if r in sites else None for pair in INDICATOR.items() for r in pair]
        components.append(ComponentSites(name, *names, definition.seasonal, definition.effect))  # type: ignore[call-arg, arg-type]
    index = series_index(job.call, reading) if job.index is None else job.index
    data = record.sites[layout.observed].value
    dims, coords = _labels(record, layout.observed)
    values, notes = layout.outcome.observed(record), job.notes
    if layout.volatility and (zeros := (values == 0) & (reading.problems[0].weights == 0)).any():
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
    size, shapes = _sizes(job.call, reading, parameters, contributions.stride)
    draws = Draws(
        parameters,
        contributions,
        effects,
        gathered[2],
        ends,
        stats,
        tuple(components),
        layout.noise,
        layout.shape[0] if layout.shape else None,
        Observations(
            layout.observed,
            table,
            layout.family,
            size,
            shapes,
            layout.shape[1] if layout.shape else 1.0,
            job.exposure,
            job.logged,
        ),
        dims,
        coords | {TIME: index},
        notes,
        layout.volatility.name if layout.volatility else None,
        _regressions(job, reading),
    )
    return assess(draws.unpadded(), reading.problems, job.zeros)


def padded(sites: Mapping[str, np.ndarray], reading: Reading) -> dict[str, np.ndarray]:
    """Draws along one axis, with the columns back that `Draws.unpadded` took off."""
    record, found = reading.record, dict(sites)
    own = (site for each in record.components.values() for site in each.sites.values())
    hypers = (record.sites[each.site] for layout in reading.layouts for each in layout.hypers)
    for site, filler in [*((each, 0) for each in own), *((each, 1) for each in hypers)]:
        if site.name in sites and site.fn.shape():
            shape = np.shape(values := sites[site.name])
            margins = [(0, 0)] * (len(shape) - 1) + [(0, site.fn.shape()[-1] - shape[-1])]
            found[site.name] = np.pad(values, margins, constant_values=filler)
    return found
