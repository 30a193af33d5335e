"""What is asked of one series, or of all those that have the same arguments."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

from smss_jax.api.search import search_request
from smss_jax.forecasting.horizon import check_steps
from smss_jax.posterior.natural import tails
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.options import Options
from smss_jax.specification.request import Request

_SHARED = {field.name for field in fields(Options)}
_AUTO_PRECISION = 0.05


class Task(NamedTuple):
    """A search, and the forecast that is wanted from it."""

    request: Request[SearchArguments]
    steps: int
    future: Mapping[str, Any]
    interval: float
    given: tuple[str, ...] | None = None
    """If the model's arguments are to be chosen automatically, those that the user gave."""

    def changed(self, **arguments: Any) -> "Task":
        """Return the task with other arguments of its model."""
        request = self.request
        return self._replace(
            request=replace(request, arguments=replace(request.arguments, **arguments))
        )

    def of(self, y: Any, seed: int) -> "Task":
        """Return the task for one series."""
        return self._replace(request=self.request.changed(seed=seed)).changed(y=y)

    def for_auto(self) -> dict[str, Any]:
        """Return the arguments of `smss.auto` that make the same choices."""
        arguments = self.request.arguments.by_name()
        given = {name: arguments[name] for name in ("y", *(self.given or ()))}
        return given | vars(self.request.options)


def task_of(shared: dict[str, Any], own: Mapping[str, Any]) -> Task:
    """Check the `shared` arguments and a series' `own`, and return their task, with no `y`."""
    if stray := sorted(_SHARED & set(own)):
        raise ValueError(f"by_series cannot set {stray}, which all series share.")
    given = shared | dict(own)
    steps, future, interval, auto = map(given.pop, ("steps", "future", "interval", "auto"))
    if steps != 0:
        check_steps(steps)
    if not isinstance(future, Mapping | None) or (future and not steps):
        raise ValueError("future needs steps, and values by name, as in {'exposure': 1000}.")
    tails(interval)
    request = search_request(None, given, "search_many")
    if auto and given["precision"] is None:
        request = request.changed(precision=_AUTO_PRECISION)
    named = tuple(name for name in given if name not in _SHARED) if auto else None
    return Task(request, int(steps), future or {}, interval, named)


def seed_of(seed: int, key: Hashable) -> int:
    """Return a series' seed. It comes from its key, so that no other series affects its draws."""
    return int.from_bytes(hashlib.sha256(f"{seed} {key}".encode(errors="replace")).digest()[:8])
