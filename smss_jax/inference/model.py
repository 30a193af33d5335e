"""A request with its model, which is made and traced when it is first needed."""

from functools import cached_property

import jax
import numpy as np
import pandas as pd

from smss_jax.calendars.timeline import Timeline
from smss_jax.inference.labelling import Samples, draw_bytes, label
from smss_jax.inputs.series import rows_of
from smss_jax.posterior.draws import Draws
from smss_jax.runtime.budget import Run, check_run, check_start, footprint, plan_strides
from smss_jax.specification.job import Job
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.tracing.reader import TracedModel, trace_model
from smss_jax.tracing.recording import TRACING_LOCK, record_model

_LONG = 5000
"""Tracing a model of more times takes long enough that its memory is checked first."""


class Model:
    """All that a way to get a posterior is given, and all that a result keeps beside its draws."""

    def __init__(self, request: Request, window: Window | None = None) -> None:
        self.request, self.window, self._checked = request, window or Window(), False

    def __reduce__(self) -> tuple:
        # A Dask worker makes the model again, since a traced one holds closures.
        return type(self), (self.request, self.window)

    @cached_property
    def job(self) -> Job:
        with TRACING_LOCK:
            return self.request.job(self.window)

    @cached_property
    def traced(self) -> TracedModel:
        with TRACING_LOCK, jax.enable_x64(True):
            return trace_model(self.job.call, (), self.request.options.collapsed, self.job.index)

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
        return self.request.calendar.timeline(index, self.request.arguments.get("dated_at"))

    def check_memory(self, share: float, copies: int) -> None:
        """Refuse a run that cannot fit, if `copies` of it are in memory at once."""
        given, options, steps = self.request.arguments, self.request.options, self.window.steps
        check_start(rows_of(given.get("y")) + steps, options, share, copies, steps)
        call = self.job.call
        if max(map(rows_of, (self.job.index, *call.args, *call.kwargs.values()))) > _LONG:
            with jax.enable_x64(True):
                model = footprint(record_model(call, {}))
        else:
            model = footprint(self.traced.record)
        if model:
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
        with TRACING_LOCK, jax.enable_x64(True):
            return label(job, traced, samples)
