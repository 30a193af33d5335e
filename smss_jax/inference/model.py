"""A request with its model, which is made and traced when it is first needed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax._jax.devices import computing
from smss_jax.calendars.timeline import Timeline
from smss_jax.inference.labelling import Samples, draw_bytes, label
from smss_jax.inputs.series import rows_of
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.posterior.convergence import has_converged, largest_error
from smss_jax.posterior.draws import Draws
from smss_jax.runtime.budget import Run, check_run, check_start, footprint, plan_strides
from smss_jax.specification.arguments import Arguments, ComponentArguments, SeriesArguments
from smss_jax.specification.job import Job
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.storage.checkpoint import Checkpoint, fingerprint
from smss_jax.tracing.reader import TracedModel, trace_model
from smss_jax.tracing.recording import TRACING_LOCK, record_model

_LONG = 5000
"""Tracing a model of more times takes long enough that its memory is checked first."""


class Weighted(NamedTuple):
    """The draws of a fit to the first part of a series, weighted by the values that follow it."""

    model: "Model"
    draws: Draws
    weights: np.ndarray

    def resampled(self, count: int, rng: np.random.Generator, with_states: bool) -> dict:
        """Choose draws systematically and in their order, so that copies stay side by side."""
        draws = self.draws
        stride = draws.states.stride if with_states and draws.states.values else 1
        weights = self.weights[:, ::stride]
        cuts = (np.arange(count) + rng.random()) / count * weights.sum()
        chain, draw = np.divmod(np.searchsorted(weights.cumsum()[:-1], cuts), weights.shape[1])
        sites = {name: values[chain, draw * stride] for name, values in draws.parameters.items()}
        states = draws.states.values if with_states else {}
        return sites | {name: values[chain, draw] for name, values in states.items()}


class Model:
    """All that a way to get a posterior is given, and all that a result keeps beside its draws."""

    def __init__(self, request: Request[Arguments], window: Window | None = None) -> None:
        self.request, self.window, self._checked = request, window or Window(), False
        self.start: Weighted | None = None

    def __reduce__(self) -> tuple:
        # A Dask worker makes the model again, since a traced one holds closures.
        return type(self), (self.request, self.window)

    @cached_property
    def job(self) -> Job:
        with TRACING_LOCK:
            return self.request.job(self.window)

    @cached_property
    def traced(self) -> TracedModel:
        with TRACING_LOCK, computing():
            job, collapsed = self.job, self.request.options.collapsed
            written = self.request.entry_point.name == "fit"
            return trace_model(job.call, (), collapsed, job.index, job.plain, written)

    @cached_property
    def as_written(self) -> TracedModel:
        """The traced model with the draws of all the user's sites given, as a forecast needs it."""
        with TRACING_LOCK:
            return self.traced.as_written()

    @property
    def origin(self) -> int:
        """The position of the first time that is forecast, and not fitted."""
        length, window = self.traced.layout.length, self.window
        return length - window.steps - window.padding if window.hidden is None else window.hidden

    @property
    def shape(self) -> tuple:
        """A key that is equal for models which share compiled code."""
        leaves, tree = jax.tree.flatten(self.traced.systems)
        return tree, tuple(map(np.shape, leaves))

    def timeline(self, index: pd.Index) -> Timeline:
        """Return the series' labels on their grid, as the fit read them."""
        given = self.request.arguments
        dated_at = given.dated_at if isinstance(given, ComponentArguments) else None
        return self.request.calendar.timeline(index, dated_at)

    def check_memory(self, share: float, copies: int) -> None:
        """Refuse a run that cannot fit, if `copies` of it are in memory at once."""
        given, options, steps = self.request.arguments, self.request.options, self.window.steps
        y = given.y if isinstance(given, SeriesArguments) else None
        check_start(rows_of(y) + steps, options, share, copies, steps)
        call = self.job.call
        model = None
        if max(map(rows_of, (self.job.index, *call.args, *call.kwargs.values()))) > _LONG:
            with computing():
                model = footprint(record_model(call, {}))
        if model := model or footprint(self.traced.record):
            check_run(Run(model, options, share, copies, steps, self.window.padding))
        self._checked = True

    def strides(self, share: float) -> list[int]:
        """Return the thinning for this `share` of the memory for draws, if the run can fit."""
        if not self._checked:
            self.check_memory(share, round(1 / share))
        return plan_strides(draw_bytes(self.traced), self.request.options, share)

    def label(self, samples: Samples) -> Draws:
        """Check and label the samples of this model's posterior."""
        job, traced = self.job, self.traced
        with TRACING_LOCK, computing():
            return replace(label(job, traced, samples), precision=self.request.options.precision)

    def checkpoint(self, method: str, strides: list[int]) -> Checkpoint | None:
        """Return the checkpoint of a run by this method, if the request names a file."""
        if (options := self.request.options).checkpoint is None:
            return None
        settings = options.num_warmup, options.num_chains, options.seed, options.collapsed
        identity = fingerprint(self.traced, settings, strides, options.precision)
        return Checkpoint(options.checkpoint, identity, method)

    @property
    def _signed(self) -> dict[str, bool]:
        """The sites of coefficients, and whether each is a scale, whose sign does not count."""
        return {g.site: g.role == "scale" for each in self.traced.layouts for g in each.groups}

    def has_converged(self, parameters: Mapping[str, np.ndarray]) -> bool:
        """Say whether these draws would bring no warning of a high R-hat or a low ESS."""
        parts = (layout.breaks for layout in self.traced.layouts if layout.breaks)
        slots = [site for part in parts for site in part.event_sites[1:]]
        outliers = (part for layout in self.traced.layouts for part in layout.outliers)
        slots += [OutlierSites.of(part.name).effects for part in outliers]
        return has_converged({k: v for k, v in parameters.items() if k not in slots}, self._signed)

    def is_precise(self, parameters: Mapping[str, np.ndarray]) -> bool:
        """Say whether these draws have converged, and have the precision that was asked for."""
        groups = (group for layout in self.traced.layouts for group in layout.groups)
        indicators = [g.indicator for g in groups if g.indicator and not g.held]
        outliers = (part for layout in self.traced.layouts for part in layout.outliers)
        indicators += [OutlierSites.of(part.name).present for part in outliers]
        error = largest_error(parameters, indicators, self._signed)
        return error <= (self.request.options.precision or 0) and self.has_converged(parameters)
