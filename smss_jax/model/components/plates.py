"""Components inside a `plate`, which makes one for each series.

A component's function describes one series. In a plate it is mapped over the *members*, so that
each of its sites gets a first axis of series and its contribution has the axes (time, series).
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

# NumPyro has no public way to list the plates that are open.
from numpyro.primitives import _PYRO_STACK, Messenger, apply_stack

from smss_jax._jax import Values, namespace
from smss_jax.model.priors.coefficients import TIME
from smss_jax.model.stacking import Stacked, member_of

OFFER = "smss_jax_invocation"
"""The type of the NumPyro message by which a component offers its `Invocation`, before it runs."""

_ALONG_TIME = {"common": 2, "allowed": 2, "regressors": 3, "loadings": 3, "design": 3}
"""Arguments that have the series on their second axis, if they have this many axes."""
_MATRICES = ("transition", "shocks", "shock_covariance", "start_covariance")
_ARRAYS = (np.ndarray, jax.Array, pd.Series, pd.DataFrame, list, tuple)

Arguments = ParamSpec("Arguments")


class Plate(NamedTuple):
    """The plate of series in which a component is made."""

    name: str
    size: int


class Invocation(NamedTuple):
    """A component's function with its arguments, which has not run yet."""

    function: Callable[..., Array]
    arguments: dict[str, Any]
    per_series: tuple[str, ...]
    """The arguments that may differ among the members of a plate."""
    plate: Plate | None

    def of_member(self, member: Values) -> dict[str, Any]:
        """Return the arguments of one member. Outside a plate they are those that were given."""
        if self.plate is None:
            return dict(self.arguments)
        return {
            key: self._part(key, value, member) if key in self.per_series else value
            for key, value in self.arguments.items()
        }

    def _part(self, key: str, value: Any, member: Values) -> Any:
        """Return a member's part of an argument; or all of it, if it is the same for all."""
        assert self.plate
        size = self.plate.size
        if isinstance(value, dist.Distribution):
            return member_of(value, member) if value.batch_shape[:1] == (size,) else value
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            parts = {name: self._part(name, each, member) for name, each in vars(value).items()}
            return dataclasses.replace(value, **parts)
        if not isinstance(value, _ARRAYS):
            return value
        array = namespace(value).asarray(value)
        shape, xp = array.shape, namespace(array, member)
        if key in _ALONG_TIME and len(shape) == _ALONG_TIME[key]:
            if shape[1] not in (1, size):
                raise ValueError(
                    f"The {key} of '{self.arguments['name']}' has the shape {shape}, but its plate "
                    f"has {size} series. Put time on the first axis and the series on the second."
                )
            return array[:, 0] if shape[1] == 1 else xp.asarray(array)[:, member]
        if key in _MATRICES:
            own = len(shape) == 4 or (len(shape) == 3 and shape[0] != self.arguments["n"])
            return xp.asarray(array)[member] if own and shape[0] == size else value
        if key == "coefficients" and shape == (size,) != (1,):
            raise ValueError(
                f"The coefficients of '{self.arguments['name']}' may be those of {size} series or "
                f"of {size} lags. Give them the shape ({size}, 1) or (1, {size})."
            )
        if key not in _ALONG_TIME and shape[:1] == (size,):
            return xp.asarray(array)[member]
        return array[0] if key not in _ALONG_TIME and len(shape) == 2 and shape[0] == 1 else value


class Alone(numpyro.handlers.block):
    """A handler inside which no outer plate or other handler acts."""


def _open_plate(name: str) -> Plate | None:
    """Return the plate in which a component is made, or refuse one that is not of series."""
    found = []
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, Alone):
            break
        if isinstance(handler, numpyro.plate):
            found.append(handler)
    if not found:
        return None
    if len(found) > 1 or found[0].dim != -1 or found[0].subsample_size != found[0].size:
        raise ValueError(
            f"The component '{name}' lies inside the plates {[each.name for each in found]}. It "
            "can lie in one plate of series, with dim=-1 and no subsample. Wrap only the observed "
            "site in a plate of times."
        )
    return Plate(found[0].name, found[0].size)


def emit(name: str, value: Values, plate: Plate | None = None) -> Array:
    """Make a deterministic site along time. `numpyro.deterministic` cannot name an axis."""
    message = {"type": "deterministic", "name": name, "value": value, "cond_indep_stack": []}
    infer = {"event_dims": [TIME]}
    if plate:
        infer = {"event_dims": [TIME, plate.name], "block_plates": [plate.name]}
    return apply_stack({**message, "infer": infer})["value"]


class _ReachedError(Exception):
    """A member has come to a site that has no value yet. The argument is its message."""


class _Replay(Messenger):
    """A handler that gives sites these values, and stops at the first site without one."""

    def __init__(self, values: Mapping[str, Values], name: str) -> None:
        super().__init__()
        self.values, self.name = values, name

    def process_message(self, msg: dict) -> None:
        if msg["type"] not in ("sample", "deterministic") or msg["name"] == self.name:
            return
        if msg["name"] not in self.values:
            raise _ReachedError(msg)
        if msg["type"] == "sample":
            msg["value"] = self.values[msg["name"]]


def _sample_members(invocation: Invocation, plate: Plate) -> Array:
    """Make the stacked sites one after another, each from all members given the earlier ones."""
    name, reached = invocation.arguments["name"], list[dict]()

    def advance(member: Values, values: Mapping[str, Values]) -> tuple[Any, Values]:
        try:
            with Alone(), _Replay(values, name):
                return None, invocation.function(**invocation.of_member(member))
        except _ReachedError as stop:
            reached.append(stop.args[0])
            return reached[0].get("fn"), reached[0]["value"]

    values: dict[str, Values] = {}
    while True:
        members, value = jax.vmap(advance)(np.arange(plate.size), values)
        if not reached:
            return emit(name, value.T, plate)
        site = reached.pop()
        if members is None:
            values[site["name"]] = numpyro.deterministic(site["name"], value)
            continue
        fn = Stacked(members, plate.size)
        value = numpyro.sample(site["name"], fn, obs=value, infer=site["infer"])
        whole = np.ndim(value) == len(fn.shape())
        values[site["name"]] = value if whole else jnp.broadcast_to(value, fn.shape())


def platable(
    *per_series: str,
) -> Callable[[Callable[Arguments, Array]], Callable[Arguments, Array]]:
    """Let a component be made in a plate, where its priors and these arguments may vary by series.

    A handler may take the `OFFER`. The component then only asks it for its contribution.
    """

    def decorate(function: Callable[Arguments, Array]) -> Callable[Arguments, Array]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def make(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Array:
            try:
                arguments = signature.bind(*args, **kwargs).arguments
            except TypeError:
                # Python's own message names the function.
                return function(*args, **kwargs)
            plate = _open_plate(arguments["name"])
            invocation = Invocation(function, arguments, ("initial", "scale", *per_series), plate)
            if apply_stack({"type": OFFER, "invocation": invocation, "value": False})["value"]:
                return emit(arguments["name"], None, plate)
            return _sample_members(invocation, plate) if plate else function(*args, **kwargs)

        return make

    return decorate
