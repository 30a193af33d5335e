"""What a user asked for, from which the model can be made again: later, or for other times."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpyro.handlers import condition

from smss_jax.calendars.conventions import Calendar, with_calendar
from smss_jax.specification.job import Job
from smss_jax.specification.options import Options
from smss_jax.specification.window import Window

Arguments = Mapping[str, Any]


class EntryPoint(NamedTuple):
    """An entry point's name in saved files, and the function that makes its job."""

    name: str
    job: Callable[[Arguments, Window], Job]
    runs: bool = True
    """It is False where a file lacks the model, so that `job` only raises an error."""


@dataclass(frozen=True)
class Request:
    """A call of an entry point, from which its model can be made over any window of times."""

    entry_point: EntryPoint
    arguments: Arguments
    options: Options
    held: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The indicators that a refit holds."""
    calendar: Calendar = field(default_factory=Calendar)

    def changed(self, **options: Any) -> "Request":
        """Return the request with other options, and by default without its checkpoint."""
        known = [each.name for each in fields(Options)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"{unknown[0]!r} is no option of a run. The options are {', '.join(known)}. "
                "To change the model or its data, fit it again."
            )
        options.setdefault("checkpoint", None)
        return replace(self, options=replace(self.options, **options))

    def job(self, window: Window) -> Job:
        """Return the job over a window, with the request's calendar and held indicators."""
        calendar = replace(self.calendar, steps=window.steps, padding=window.padding)
        job = self.entry_point.job(self.arguments, window._replace(calendar=calendar))
        model = with_calendar(job.call.model, calendar)
        model = condition(model, dict(self.held)) if self.held else model
        return replace(job, call=job.call._replace(model=model))


def _kept(value: Any) -> Any:
    """Return a copy if possible, so that later changes to the user's data leave a result alone."""
    if callable(value):
        return value
    with contextlib.suppress(TypeError, copy.Error):
        return copy.deepcopy(value)
    return value


def model_arguments(given: Arguments) -> dict[str, Any]:
    """Return the arguments without those that only say how and where to run."""
    running = {"client", *(each.name for each in fields(Options))}
    return {name: value for name, value in given.items() if name not in running}


def request(entry_point: EntryPoint, given: Arguments, copied: bool = True) -> Request:
    """Return the request for all arguments of an entry point, which are given by name."""
    options = {each.name: given[each.name] for each in fields(Options) if each.name in given}
    arguments = model_arguments(given)
    arguments = {name: _kept(value) for name, value in arguments.items()} if copied else arguments
    return Request(entry_point, arguments, Options(**options))
