"""What a user asked for, from which the model can be made again: later, or for other times."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpyro.handlers import condition

from smss_jax._jax.devices import on_device
from smss_jax.calendars.conventions import Calendar, with_calendar
from smss_jax.specification.arguments import Arguments
from smss_jax.specification.job import Job
from smss_jax.specification.options import Options
from smss_jax.specification.window import Window

Described_co = TypeVar("Described_co", bound=Arguments, covariant=True)
Kind = TypeVar("Kind", bound=Arguments)


class EntryPoint(NamedTuple):
    """An entry point's name in saved files, its description, and what makes a job of that."""

    name: str
    description: type[Arguments]
    job: Callable[[Any, Window], Job]
    runs: bool = True
    """It is False where a file lacks the model, so that `job` only raises an error."""


@dataclass(frozen=True)
class Request(Generic[Described_co]):
    """A call of an entry point, from which its model can be made over any window of times."""

    entry_point: EntryPoint
    arguments: Described_co
    options: Options
    held: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The indicators that a refit holds."""
    calendar: Calendar = field(default_factory=Calendar)

    def narrowed(self, kind: type[Kind]) -> "Request[Kind]":
        """Return the same request, whose arguments the type checker then knows to be of this kind.

        One from a file that lacks its model says so here.
        """
        if not self.entry_point.runs:
            self.job(Window())
        if not isinstance(self.arguments, kind):
            raise TypeError(f"This does not apply to a result of {self.entry_point.name}.")
        return cast("Request[Kind]", self)

    def changed(self, **options: Any) -> "Request[Described_co]":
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
        with on_device():
            job = self.entry_point.job(self.arguments, window._replace(calendar=calendar))
        model = with_calendar(job.call.model, calendar)
        model = condition(model, dict(self.held)) if self.held else model
        return replace(job, call=job.call._replace(model=model))
