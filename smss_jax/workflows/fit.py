"""Run any model that is written with components."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.handlers import condition

from smss_jax.compare.deviance import dic
from smss_jax.kernels.base import State, next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.kernels.with_nuts import Shared
from smss_jax.modelling.priors import INDICATOR, TIME, axes
from smss_jax.modelling.problem import Layout, Problem
from smss_jax.modelling.reader import Reading
from smss_jax.modelling.recording import Call, Record, record_model
from smss_jax.results.draws import CATEGORY, ComponentSites, Draws, Observations, Thinned
from smss_jax.results.result import ConvergenceWarning, Result
from smss_jax.workflows.running import Options, Outputs, plan_strides, run_chains


@dataclass(frozen=True)
class Job:
    """A model, how to run it, and how to label what comes out."""

    call: Call
    options: Options
    index: pd.Index | None = None
    notes: tuple[str, ...] = ()
    categories: pd.Index | None = None
    exposure: np.ndarray | float = 1.0


@dataclass(frozen=True)
class _Source:
    job: Job
    problem: Problem

    def dic(self, draws: Mapping[str, np.ndarray], members: list[np.ndarray]) -> np.ndarray:
        return dic(self.problem, self.job.call, draws, members)

    def refit(self, held: Mapping[str, np.ndarray], **options: Any) -> Result:
        job = self.job
        call = job.call._replace(model=condition(job.call.model, dict(held)))
        return run(replace(job, call=call, options=replace(job.options, **options)))


def _keep(state: State | Shared) -> Outputs:
    stats = {"acceptance_rate": state.accept_prob}
    layouts = (state.blocks.block_states[0] if isinstance(state, Shared) else state).plan.layouts
    if layouts[0].family.corrected:
        stats["correction_rate"] = state.correction_rate
    if isinstance(state, Shared):
        stats["diverging"] = state.diverging
    sites, parts = dict(state.z), [part for layout in layouts for part in layout.parts]
    contributions = {part.name: sites.pop(part.name) for part in parts}
    states = {part.states_site: sites.pop(part.states_site) for part in parts if part.states_site}
    return Outputs((sites, stats), (contributions, state.effects), states)


def _draw_bytes(reading: Reading) -> tuple[int, int, int]:
    """About the size of a draw of each group of `Outputs`, known before anything is compiled."""
    sizes = np.array([sum(np.size(reading.record.sites[k].value) for k in reading.foreign), 0, 0])
    for layout in reading.layouts:
        effects = 4 if layout.family.uniforms else 2
        paths = layout.length * np.array(
            [len(layout.parts) + effects, layout.parts[-1].shocks.stop]
        )
        sizes += [len(layout.block_of) + len(layout.block_sizes) + 2, *paths]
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


def _index(job: Job, layout: Layout, data: Any) -> pd.Index:
    """The labels of the observed series, or of an argument that could be it."""
    if job.index is not None:
        return job.index
    for candidate in (data, *job.call.args, *job.call.kwargs.values()):
        index = candidate.index if isinstance(candidate, pd.Series | pd.DataFrame) else candidate
        if isinstance(index, pd.Index) and len(index) == layout.length:
            return index
    return pd.RangeIndex(layout.length)


def _deterministic(call: Call, parameters: dict, contributions: Thinned) -> dict[str, np.ndarray]:
    """The model's own deterministic sites, at the draws whose contributions were kept."""
    draws = {k: v[:, :: contributions.stride] for k, v in parameters.items()} | contributions.values
    return jax.device_get(jax.vmap(jax.vmap(lambda z: record_model(call, z).deterministic))(draws))


def _gather(job: Job, reading: Reading, gathered: list[Thinned]) -> Draws:
    layout, record = reading.layouts[0], reading.record
    groups: list[Any] = [group.values for group in gathered]
    (parameters, stats), (paths, effects), _ = groups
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
        names = [sites[r].name if r in sites else None for pair in INDICATOR.items() for r in pair]
        components.append(ComponentSites(name, *names, definition.seasonal, definition.effect))  # type: ignore[call-arg, arg-type]
    index = _index(job, layout, data := record.sites[layout.observed].value)
    dims, coords = _labels(record, layout.observed)
    values = layout.outcome.observed(record)
    if layout.outcome.category is not None:
        categories = (
            job.categories if job.categories is not None else getattr(data, "columns", None)
        )
        coords[CATEGORY] = pd.Index(
            range(effects["signal"].shape[-1]) if categories is None else categories
        )
        dims[layout.observed] = [TIME, CATEGORY][: values.ndim]
    table = (
        pd.Series(values, index)
        if values.ndim == 1
        else pd.DataFrame(values, index, coords[CATEGORY])
    )
    return Draws(
        parameters,
        contributions,
        effects,
        gathered[2],
        stats,
        tuple(components),
        layout.noise,
        layout.shape[0] if layout.shape else None,
        Observations(layout.observed, table, layout.family.link, job.exposure),
        dims,
        coords | {TIME: index},
        job.notes,
    )


def _sample_shared(kernel: SMSS, call: Call, state: Shared, _: None) -> Shared:
    return kernel.sample(state, call.args, call.kwargs)


def run(job: Job) -> Result:
    """Sample in float64, and warn if the chains have not converged."""
    (model, args, kwargs), options = job.call, job.options
    with jax.enable_x64(True):
        kernel = SMSS(model, collapsed=options.collapsed)
        reading = kernel.read(args, kwargs, job.index)
        strides = plan_strides(_draw_bytes(reading), options)
        # Any two distinct keys give independent streams, and raw ones need no compiling.
        seeds = np.random.SeedSequence(options.seed).generate_state(2 * options.num_chains)
        keys: Any = seeds.reshape(-1, 2)
        first = kernel.begin(reading, keys[0], options.num_warmup, {}, args, kwargs)
        states = [jax.device_get(first)._replace(rng_key=key) for key in keys]
        step: Callable = next_state
        operand: Any = jax.device_put(reading.problems)
        if isinstance(first, Shared):
            step, operand = partial(_sample_shared, kernel, job.call), None
        draws = _gather(job, reading, run_chains(step, _keep, states, operand, options, strides))
    result = Result(draws, _Source(job, reading.problems[0]))
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def fit(
    model: Callable,
    /,
    *args: Any,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 4,
    seed: int = 0,
    collapsed: bool = True,
    progress_bar: bool = True,
    **kwargs: Any,
) -> Result:
    """Sample `model(*args, **kwargs)` with `SMSS`, in float64 and on every core.

    Results are labelled by the index of the observed series if that is a pandas object.

    Args:
        num_warmup: Sweeps of each chain that tune the sampler and are not kept.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: The same seed gives the same draws.
        collapsed: False selects the published sampler, which mixes far more slowly.
        progress_bar: Show progress on standard error.

    >>> result = smss.fit(model, len(y), 0.75 * y.var(ddof=1), y)
    """
    options = Options(num_warmup, num_samples, num_chains, seed, collapsed, progress_bar)
    return run(Job(Call(model, args, kwargs), options))
