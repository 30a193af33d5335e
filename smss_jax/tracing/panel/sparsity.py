"""Find which times of which components each row depends on, and how to get those derivatives.

The *outputs* are the predictors of all rows, and then the paths that `loading` components are
given. Paths of which no output has two share a *colour*, and so a pass of forward differentiation
(Curtis, Powell and Reid). A colour takes as many passes as its longest window has lags.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, as_float, namespace
from smss_jax._jax.cached import cached_property
from smss_jax.tracing.panel.observed import Source, read_rows
from smss_jax.tracing.panel.running import Run, Runner

MOST_LAGS = 100


class Path(NamedTuple):
    """The contribution of a component, or of one member of a plate."""

    component: str
    member: int | None
    first: int
    """The number of values in the paths before it."""
    length: int

    @property
    def name(self) -> str:
        return self.component if self.member is None else f"{self.component}[{self.member}]"


class Reach(NamedTuple):
    """The outputs that depend on one path, in order, with the first and the last time for each."""

    outputs: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Outputs:
    """A model's outputs, as a function of all its paths laid end to end."""

    def __init__(self, runner: Runner, sources: Sequence[Source], run: Run) -> None:
        self.runner, self.sources, self.paths = runner, tuple(sources), list[Path]()
        self.num_rows = self.size = sum(math.prod(source.shape) for source in sources)
        self.commons: dict[str, np.ndarray] = {}
        """For each `loading`, the outputs that it is given, with the axes (time, member)."""
        self.num_inputs = 0
        for name, sketch in runner.sketches.items():
            if sketch.declared.sites and not sketch.volatility:
                for member in [None] if sketch.size is None else range(sketch.size):
                    self.paths.append(Path(name, member, self.num_inputs, sketch.length))
                    self.num_inputs += sketch.length
            if sketch.is_loading:
                count = np.size(run.invocations[name].arguments["common"])
                own = self.size + np.arange(count).reshape(sketch.length, -1)
                self.commons[name] = np.broadcast_to(own, (sketch.length, sketch.size or 1))
                self.size += count
        self.logged = np.zeros(self.size, bool)
        for source in sources:
            self.logged[source.rows] = source.family.link == "log"

    def contributions(self, inputs: Values) -> dict[str, Values]:
        """Cut the paths into the contribution of each component."""
        found = {}
        for path in (path for path in self.paths if not path.member):
            shape = self.runner.sketches[path.component].shape
            own = inputs[path.first : path.first + math.prod(shape)]
            found[path.component] = own.reshape(shape[::-1]).T
        return found

    def of(self, run: Run) -> Values:
        """Return the outputs of a run."""
        given = (as_float(run.invocations[name].arguments["common"]) for name in self.commons)
        with np.errstate(all="ignore"):
            parts = [read_rows(self.sources, run.record)[0], *(each.ravel() for each in given)]
        return namespace(parts).concatenate(parts)

    def linearised(self, sites: Mapping[str, Values]) -> tuple[Values, Callable]:
        """Return the outputs where all paths are zero, and their derivative in any direction."""

        def outputs(inputs: Values) -> Values:
            return jnp.asarray(self.of(self.runner({**sites, **self.contributions(inputs)})))

        offset, linear = jax.linearize(outputs, jnp.zeros(self.num_inputs))
        # A rate of zero, as with no exposure, has no derivative.
        never = self.logged & (offset == -np.inf)
        return offset, lambda tangent: jnp.where(never, 0, linear(tangent))

    def describe(self, output: int) -> str:
        """Say where an output lies, for a message."""
        for source in self.sources:
            if len(place := np.argwhere(source.rows == output)):
                column = f" of column {place[0, 1]}" if len(source.shape) > 1 else ""
                return f"The mean of '{source.name}' at row {place[0, 0]}{column}"
        name = next(name for name, own in self.commons.items() if output in own)
        return f"The path that '{name}' is given"


class Sparsity:
    """Where the derivatives of the outputs are not zero, at values of the sites that are random."""

    def __init__(self, outputs: Outputs, sites: Mapping[str, Values]) -> None:
        self.outputs, self.paths, self.rng = outputs, outputs.paths, np.random.default_rng(0)
        linear = jax.jit(outputs.linearised(sites)[1])
        self._linear = lambda tangent: np.asarray(linear(tangent))
        self._times = np.concatenate([np.zeros(0, int), *(np.arange(x.length) for x in self.paths)])
        self._noise = self.rng.uniform(1, 2, self._times.max(initial=0) + 1)
        self.steep = ~np.isfinite(self._linear(np.zeros(outputs.num_inputs)))
        """The outputs whose derivative is not finite. They count as depending on no path."""
        touched, taken, self.colours = [], list[np.ndarray](), list[int]()
        for path in self.paths:
            tangent = np.zeros(outputs.num_inputs)
            tangent[path.first : path.first + path.length] = self._noise[: path.length]
            touched.append(rows := np.flatnonzero((self._linear(tangent) != 0) & ~self.steep))
            colour = next((k for k, own in enumerate(taken) if not own[rows].any()), len(taken))
            taken += [np.zeros(outputs.size, bool)] * (colour == len(taken))
            taken[colour][rows] = True
            self.colours.append(colour)
        self._colour_of = np.repeat(self.colours, [path.length for path in self.paths])
        windows = [self._windows(self._colour_of == k, own) for k, own in enumerate(taken)]
        self.reaches = [
            Reach(rows, *windows[colour][:, rows])
            for rows, colour in zip(touched, self.colours, strict=True)
        ]
        self.lags = np.array([(last - first).max() + 1 for first, last in windows], int)
        self._passes = np.cumsum([0, *self.lags])
        for path, reach in zip(self.paths, self.reaches, strict=True):
            check_lags(path, (reach.last - reach.first).max(initial=0) + 1)

    def _windows(self, inputs: np.ndarray, touched: np.ndarray) -> np.ndarray:
        """Return for each output the first and the last time of the one path of a colour in it."""
        times, count = self._times, len(self._noise)
        gains, timed, noisy = (
            self._linear(inputs * x) for x in (1.0, 1.0 * times, self._noise[times])
        )
        with np.errstate(all="ignore"):
            single = np.rint(np.nan_to_num(timed / gains).clip(0, count - 1)).astype(int) * touched
            if (np.abs(noisy / gains - self._noise[single]) < 1e-12)[touched].all():
                return np.stack([single, single])
        first, last = np.where(touched, count, 0), np.zeros(len(touched), int)
        for time in range(count):
            here = touched & (self._linear(1.0 * (inputs & (times == time))) != 0)
            first, last = np.where(here, np.minimum(first, time), first), np.where(here, time, last)
        return np.stack([np.minimum(first, last), last])

    @cached_property
    def _tangents(self) -> np.ndarray:
        """The direction of each pass."""
        colours = self._colour_of.astype(int)
        passes = self._passes[colours] + self._times % self.lags[colours]
        return 1.0 * (passes == np.arange(self._passes[-1])[:, None])

    def derivatives(self, sites: Mapping[str, Values]) -> tuple[Values, Values]:
        """Return the outputs where all paths are zero, and the derivatives at their `places`."""
        offset, linear = self.outputs.linearised(sites)
        found = jnp.append(jax.vmap(linear)(self._tangents).ravel(), 0)
        return as_float(offset), as_float(found)

    def places(self, path: int, outputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Locate the derivatives of some outputs by a path at some times. The last is a zero."""
        reach, colour = self.reaches[path], self.colours[path]
        at = np.searchsorted(reach.outputs, outputs).clip(max=len(reach.outputs) - 1)
        inside = (reach.outputs[at] == outputs) & (reach.first[at] <= times)
        passes = self._passes[colour] + times % self.lags[colour]
        places, size = passes * self.outputs.size + outputs, self.outputs.size
        return np.where(inside & (times <= reach.last[at]), places, self._passes[-1] * size)

    @cached_property
    def entries(self) -> np.ndarray:
        """The output, the input and the place of every derivative, as three rows."""
        found = [np.zeros((3, 0), int)]
        for number, (path, reach) in enumerate(zip(self.paths, self.reaches, strict=True)):
            for lag in range((reach.last - reach.first).max(initial=-1) + 1):
                inside = reach.last - lag >= reach.first
                rows, times = reach.outputs[inside], reach.last[inside] - lag
                found.append(np.stack([rows, path.first + times, self.places(number, rows, times)]))
        return np.hstack(found)


def check_lags(path: Path, lags: int) -> None:
    """Refuse a path that a series reaches too far back into for the filter to carry."""
    if lags > MOST_LAGS:
        raise ValueError(
            f"An observation depends on {lags} times of '{path.name}', and at most {MOST_LAGS} "
            "are possible. For the running sum of a random walk there is smss.slope; for a "
            "centred one, fix its initial value."
        )
