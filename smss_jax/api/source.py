"""The model behind a result, and all that the result later asks of it."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from smss_jax.calendars.timeline import Timeline
from smss_jax.compare.deviance import dic
from smss_jax.compare.evidence import ConvergenceWarning, Evidence, estimate_evidence
from smss_jax.compare.one_step import one_step
from smss_jax.forecasting.horizon import check_horizon
from smss_jax.forecasting.projection import project
from smss_jax.forecasting.refits import columns_of, hindcasts
from smss_jax.forecasting.scores import scores
from smss_jax.inference.gibbs import Sampler
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.labelling import padded, series_index
from smss_jax.posterior.predictive import Predictive
from smss_jax.results.event_window import NamedEvent
from smss_jax.results.result import Result
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import Stopped
from smss_jax.specification.own_model import check_clock
from smss_jax.specification.request import Request
from smss_jax.specification.search_terms import read_event
from smss_jax.specification.window import Window
from smss_jax.storage.results import save_result


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises during sampling.

    Attributes:
        result: The `Result` of the draws so far; None during warm-up. At a prompt or in a
            notebook it is `sys.last_value.result`. From `search_many` it is the table so far.

    >>> try:
    ...     result = smss.search(y, num_samples=20_000)
    ... except smss.Interrupted as stop:
    ...     result = stop.result
    """

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Source(Sampler):
    """What a `Result` asks of its model."""

    def sample(self, share: float = 1, placement: Placement | None = None) -> Result:
        """With this `share` of the memory for draws."""
        try:
            return Result(self.draws(share, placement), self)
        except Stopped as stop:
            if stop.count < 4:
                raise Interrupted("Stopped before any draws were kept.") from None
            raise Interrupted(
                f"Stopped after {stop.count} draws of each chain. They are in this exception's "
                "`result`: sys.last_value.result.",
                Result(self.label(stop.gathered), self),
            ) from None

    def dic(self, draws: Mapping[str, np.ndarray], members: list[np.ndarray]) -> np.ndarray:
        return dic(self.reading.problems[0], self.job.call, padded(draws, self.reading), members)

    def evidence(self, visited: pd.DataFrame, **options: Any) -> Evidence:
        options = {"progress_bar": self.request.options.progress_bar, **options}
        return estimate_evidence(self.reading, self.job.call, visited, self.job.logged, **options)

    def one_step(self, draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
        sites = padded(draws.spread(count), self.reading)
        return one_step(self.reading, self.job.call, sites, draws.effects["signal"])

    def refit(self, held: Mapping[str, np.ndarray], **options: Any) -> Result:
        return run(replace(self.request.changed(**options), held=held))

    def scores(self, index: pd.Index, times: Any, client: Any, **options: Any) -> pd.DataFrame:
        return scores(self.request.changed(**options), self.reading, index, times, client)

    def project(
        self,
        draws: Draws,
        steps: int,
        future: Mapping[str, Any],
        rng: np.random.Generator,
        stride: int = 1,
        with_states: bool = False,
    ) -> Predictive:
        reading = self.reading
        check_horizon(draws, reading, steps, stride)
        with jax.enable_x64(True):
            longer = self.request.job(Window(int(steps), future, reading=reading))
        ahead = project(draws, reading, longer, int(steps), rng, stride, with_states)
        if self.job.index is None and longer.index is not None:
            check_clock(longer.call, longer.index, reading.foreign, self.request.calendar)
        return ahead if longer.closed is None else ahead._replace(closed=longer.closed[-steps:])

    def timeline(self, index: pd.Index) -> Timeline:
        """The series' labels on their grid, as the fit read them."""
        return self.request.calendar.timeline(index, self.request.arguments.get("dated_at"))

    def hindcasts(self, places: Sequence[int], client: Any, **options: Any) -> Iterator[Predictive]:
        return hindcasts(self.request.changed(**options), places, client)

    def event(self, component: str) -> NamedEvent:
        """When a component acts, and any last time that the arguments of a search gave it."""
        problem = self.reading.problems[0]
        own = [columns_of(problem, p) for p in problem.layout.parts if p.name == component]
        acting = np.flatnonzero(own[0].any(1)) if own else np.arange(problem.layout.length)
        given = (self.request.arguments.get("interventions") or {}).get(component)
        if given is None:
            return NamedEvent(acting, None)
        return NamedEvent(
            acting, read_event(component, given, self.timeline(self.job.index).grid).end
        )

    def save(self, draws: Draws, path: str | os.PathLike) -> None:
        save_result(draws, self.request, path)


def run(request: Request) -> Result:
    """Sample, and warn if the chains have not converged."""
    source = Source(request)
    source.check_memory(1, 1)
    if (job := source.job).index is None:
        index = series_index(job.call, source.reading)
        check_clock(job.call, index, source.reading.foreign, request.calendar)
    result = source.sample()
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
