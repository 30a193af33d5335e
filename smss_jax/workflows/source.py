"""The model behind a result: sampling it, and all that a result later asks of it."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from smss_jax.compare.deviance import dic
from smss_jax.compare.evidence import ConvergenceWarning, Evidence, estimate_evidence
from smss_jax.compare.one_step import one_step
from smss_jax.kernels.base import next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.kernels.with_nuts import Shared
from smss_jax.modelling.calendar_effects import horizon
from smss_jax.modelling.reader import Reading
from smss_jax.modelling.recording import Call
from smss_jax.results.draws import Draws
from smss_jax.results.hindsight import check_steps
from smss_jax.results.predictive import Predictive
from smss_jax.results.result import Result
from smss_jax.workflows.gathering import Job, draw_bytes, gather, keep, padded
from smss_jax.workflows.hindcasting import columns_of, hindcast
from smss_jax.workflows.projection import project
from smss_jax.workflows.request import Request
from smss_jax.workflows.running import Stopped, chain_keys, plan_strides, run_chains
from smss_jax.workflows.scoring import scores
from smss_jax.workflows.storage.checkpoint import Checkpoint, fingerprint
from smss_jax.workflows.storage.results import save_result
from smss_jax.workflows.window import Window

_MOST_STEPS = 100_000


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises during sampling.

    Attributes:
        result: The `Result` of the draws so far; None during warm-up. At a prompt or in a
            notebook it is `sys.last_value.result`.

    >>> try:
    ...     result = smss.search(y, num_samples=1_000_000)
    ... except smss.Interrupted as stop:
    ...     result = stop.result
    """

    def __init__(self, message: str = "", result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def _sample_shared(kernel: SMSS, call: Call, state: Shared, _: None) -> Shared:
    return kernel.sample(state, call.args, call.kwargs)


class Source:
    """A request, whose model is made and read when it is first needed."""

    def __init__(self, request: Request, window: Window | None = None) -> None:
        self.request, self._window = request, window or Window()

    @cached_property
    def job(self) -> Job:
        return self.request.job(self._window)

    @cached_property
    def _kernel(self) -> SMSS:
        return SMSS(self.job.call.model, collapsed=self.request.options.collapsed)

    @cached_property
    def reading(self) -> Reading:
        with jax.enable_x64(True):
            return self._kernel.read(*self.job.call[1:], self.job.index)

    def sample(self, share: float = 1) -> Result:
        """Sample in float64, with this `share` of the memory for draws."""
        job, reading, options = self.job, self.reading, self.request.options
        strides, checkpoint = plan_strides(draw_bytes(reading), options, share), None
        if options.checkpoint is not None:
            settings = options.num_warmup, options.num_chains, options.seed, options.collapsed
            checkpoint = Checkpoint(options.checkpoint, fingerprint(reading, settings, strides))
        with jax.enable_x64(True):
            keys = chain_keys(options.seed, options.num_chains)
            first = self._kernel.begin(reading, keys[0], options.num_warmup, {}, *job.call[1:])
            states = [jax.device_get(first)._replace(rng_key=key) for key in keys]
            step: Callable = next_state
            operands: list[Any] = [jax.device_put(reading.problems)] * len(states)
            if isinstance(first, Shared):
                step, operands = partial(_sample_shared, self._kernel, job.call), [None] * len(keys)
            try:
                gathered = run_chains(step, keep, states, operands, options, strides, checkpoint)
            except Stopped as stop:
                if stop.count < 4:
                    raise Interrupted("Stopped before any draws were kept.") from None
                raise Interrupted(
                    f"Stopped after {stop.count} draws of each chain. They are in this exception's "
                    "`result`: sys.last_value.result.",
                    Result(gather(job, reading, stop.gathered), self),
                ) from None
            return Result(gather(job, reading, gathered), self)

    def _changed(self, **changes: Any) -> Request:
        options = replace(self.request.options, **{"checkpoint": None, **changes})
        return replace(self.request, options=options)

    def dic(self, draws: Mapping[str, np.ndarray], members: list[np.ndarray]) -> np.ndarray:
        return dic(self.reading.problems[0], self.job.call, padded(draws, self.reading), members)

    def evidence(self, visited: pd.DataFrame, **options: Any) -> Evidence:
        options = {"progress_bar": self.request.options.progress_bar, **options}
        return estimate_evidence(self.reading, self.job.call, visited, self.job.logged, **options)

    def one_step(self, draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
        sites = padded(draws.spread(count), self.reading)
        return one_step(self.reading, self.job.call, sites, draws.effects["signal"])

    def refit(self, held: Mapping[str, np.ndarray], **options: Any) -> Result:
        return run(replace(self._changed(**options), held=held))

    def scores(self, index: pd.Index, times: Any, **changes: Any) -> pd.DataFrame:
        options = self._changed(**changes).options
        kernel = SMSS(self.job.call.model, collapsed=options.collapsed)
        return scores(kernel, self.reading, index, times, options)

    def project(
        self,
        draws: Draws,
        steps: int,
        future: Mapping[str, Any],
        rng: np.random.Generator,
        stride: int = 1,
        with_states: bool = False,
    ) -> Predictive:
        check_steps(steps)
        if steps > _MOST_STEPS:
            raise ValueError(f"A forecast has at most {_MOST_STEPS:,} steps, not {steps:,}.")
        reading = self.reading
        token = horizon.set(steps)
        try:
            with jax.enable_x64(True):
                longer = self.request.job(Window(int(steps), future, reading=reading))
            return project(draws, reading, longer, int(steps), rng, stride, with_states)
        finally:
            horizon.reset(token)

    def hindcasts(self, places: Sequence[int], **options: Any) -> Iterator[Predictive]:
        """A fit for each place. They have the shape of this one, and so compile nothing."""
        request, index, troubled = self._changed(**options), self.job.index, []
        hidden = not request.options.progress_bar or len(places) == 1
        if not hidden:
            request = replace(request, options=replace(request.options, progress_bar=False))
        for place in tqdm(places, "refitting", leave=False, disable=hidden):
            source = Source(request, Window(hidden=place, reading=self.reading))
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "The initial values of")
                    result = source.sample()
            except ValueError as error:
                label = f"row {place}" if index is None else index[place]
                raise ValueError(f"In the data before {label}: {error}") from None
            troubled += result._warnings
            if troubled and place == places[-1]:
                warnings.warn(f"In a refit: {troubled[0]}", ConvergenceWarning, stacklevel=3)
            yield hindcast(result._draws, source.reading)

    def onset(self, component: str) -> int:
        """The first time at which a component acts."""
        problem = self.reading.problems[0]
        own = [columns_of(problem, p) for p in problem.layout.parts if p.name == component]
        return int(own[0].any(1).argmax()) if own else 0

    def save(self, draws: Draws, path: str | os.PathLike) -> None:
        save_result(draws, self.request, path)


def run(request: Request) -> Result:
    """Sample, and warn if the chains have not converged."""
    result = Source(request).sample()
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
