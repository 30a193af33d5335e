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
from smss_jax.compare.evidence import ConvergenceWarning, Evidence, estimate_evidence
from smss_jax.compare.one_step import one_step
from smss_jax.kernels.base import next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.kernels.with_nuts import Shared
from smss_jax.modelling.reader import Reading
from smss_jax.modelling.recording import Call
from smss_jax.results.draws import Draws
from smss_jax.results.result import Result
from smss_jax.workflows.gathering import Job, draw_bytes, gather, keep
from smss_jax.workflows.running import Options, chain_keys, plan_strides, run_chains
from smss_jax.workflows.scoring import scores


@dataclass(frozen=True)
class _Source:
    job: Job
    reading: Reading

    def dic(self, draws: Mapping[str, np.ndarray], members: list[np.ndarray]) -> np.ndarray:
        return dic(self.reading.problems[0], self.job.call, draws, members)

    def evidence(self, visited: pd.DataFrame, **options: Any) -> Evidence:
        options = {"progress_bar": self.job.options.progress_bar, **options}
        return estimate_evidence(self.reading, self.job.call, visited, **options)

    def one_step(self, draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
        sites = draws.spread(count)
        return one_step(self.reading, self.job.call, sites, draws.effects["signal"])

    def refit(self, held: Mapping[str, np.ndarray], **options: Any) -> Result:
        job = self.job
        call = job.call._replace(model=condition(job.call.model, dict(held)))
        return run(replace(job, call=call, options=replace(job.options, **options)))

    def scores(self, index: pd.Index, times: Any, **changes: Any) -> pd.DataFrame:
        options = replace(self.job.options, **changes)
        kernel = SMSS(self.job.call.model, collapsed=options.collapsed)
        return scores(kernel, self.reading, index, times, options)


def _sample_shared(kernel: SMSS, call: Call, state: Shared, _: None) -> Shared:
    return kernel.sample(state, call.args, call.kwargs)


def sample(job: Job, share: float = 1) -> Result:
    """Sample in float64, with this `share` of the memory for draws."""
    (model, args, kwargs), options = job.call, job.options
    with jax.enable_x64(True):
        kernel = SMSS(model, collapsed=options.collapsed)
        reading = kernel.read(args, kwargs, job.index)
        strides = plan_strides(draw_bytes(reading), options, share)
        keys = chain_keys(options.seed, options.num_chains)
        first = kernel.begin(reading, keys[0], options.num_warmup, {}, args, kwargs)
        states = [jax.device_get(first)._replace(rng_key=key) for key in keys]
        step: Callable = next_state
        operand: Any = jax.device_put(reading.problems)
        if isinstance(first, Shared):
            step, operand = partial(_sample_shared, kernel, job.call), None
        gathered = run_chains(step, keep, states, [operand] * len(states), options, strides)
        return Result(gather(job, reading, gathered), _Source(job, reading))


def run(job: Job) -> Result:
    """Sample, and warn if the chains have not converged."""
    result = sample(job)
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
