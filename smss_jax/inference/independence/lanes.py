"""The chains of many series, whose draws stay on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.devices import Device, computing
from smss_jax._jax.programs import Program
from smss_jax.inference.independence import effort
from smss_jax.inference.independence.batch import Batch
from smss_jax.inference.independence.sampler import Run
from smss_jax.inference.independence.starting import first_chains, prepared, stacked
from smss_jax.ssm import Parameters, StateSpace

__all__ = ["Drawn", "Lanes", "stacked"]


class Drawn(NamedTuple):
    """Draws with the axes (series, chain, draw, ...)."""

    params: Parameters
    """With the states at the last fitted time only, and without the effect of any events."""
    acceptance: Array


def _room_for(shape: tuple[int, int, int], run: Run) -> Drawn:
    """Return zeros for draws like those of a run."""
    return jax.tree.map(lambda x: jnp.zeros((*shape, *x.shape[2:]), x.dtype), Drawn(*run[:2]))


def _stored(drawn: Drawn, run: Run, made: Array) -> Drawn:
    """Put each lane's run behind the draws that it has `made`, which are negative in burn-in."""
    shape = drawn.acceptance.shape
    rows = np.arange(shape[2]) - made[:, None]
    fresh = ((rows >= 0) & (rows < run.count[:, None])).reshape(shape)

    def merged(old: Array, new: Array) -> Array:
        new = jax.vmap(lambda values, at: jnp.take(values, at, 0, mode="clip"))(new, rows.clip(0))
        return jnp.where(jnp.expand_dims(fresh, range(3, old.ndim)), new.reshape(old.shape), old)

    return jax.tree.map(merged, drawn, Drawn(*run[:2]))


_allocate, _store = Program(_room_for, static=1), Program(_stored, overwrites=True)


class Lanes:
    """Every chain of every series of a batch. A series' draws do not depend on the others.

    Args:
        systems: Those of one layout, as `stacked` makes them. Each array has a first axis of
            series, or of length 1 if they all share it.
        lengths: For each series, the times that are fitted.
        keys: Those of the chains, with the axes (series, chain, 2).
        num_warmup: It sets how long the chains adapt.
        quick: Whether to adapt less and thin less.
        device: Where to run.
    """

    def __init__(
        self,
        systems: StateSpace,
        lengths: np.ndarray,
        keys: np.ndarray,
        num_warmup: int,
        quick: bool,
        device: Device,
    ) -> None:
        series, self._shape = prepared(systems, lengths), keys.shape[:2]
        self._batch = Batch(series, keys.shape[1], device)
        self._first = self._chains = first_chains(series, keys)
        self._num_warmup, self._quick = num_warmup, quick
        self._attempts, self._made = np.zeros((2, self._batch.lanes), int)
        self._drawn: Drawn | None = None

    def adapt(self, which: np.ndarray) -> np.ndarray:
        """Adapt the chains of some series, and say for which of them no proposal serves.

        A further call for a series is a further attempt, and drops its draws.
        """
        (count, chains), first, attempts = self._shape, self._first, self._attempts
        lanes, chosen = np.arange(count * chains), which.repeat(chains)
        sources = lanes - lanes % chains + lanes % chains % effort.ADAPTATIONS
        rounds = effort.rounds(self._batch.layout, self._num_warmup, self._quick, attempts)
        start = first._replace(key=effort.attempt_keys(first.key, attempts, adapting=True))
        adapted, inefficiency, _ = self._batch.adapt(start, chosen & (sources == lanes), rounds)
        keys = effort.attempt_keys(first.key, attempts, adapting=False)
        steps = effort.thinning(self._batch.layout, inefficiency, self._quick, attempts)
        self._chains = jax.tree.map(
            lambda new, old: np.where(chosen, new.T, old.T).T,
            effort.shared_out(adapted, sources, keys, steps),
            jax.device_get(self._chains),
        )
        self._attempts, self._made = (
            attempts + chosen,
            np.where(chosen, -effort.BURN_IN, self._made),
        )
        poor = ~(inefficiency[sources] <= effort.WORST_INEFFICIENCY)
        return which & poor.reshape(self._shape).any(1)

    def draw(self, count: int, which: np.ndarray, room: int) -> Drawn:
        """Extend the chains of some series to at least `count` draws, of `room` at the most.

        The arrays that an earlier call returned are overwritten.
        """
        chosen = which.repeat(self._shape[1])
        while (active := chosen & (self._made < count)).any() or self._drawn is None:
            self._chains, run = self._batch.run(self._chains, active)
            with computing(self._batch.device):
                drawn = self._drawn or _allocate((*self._shape, room), run)
                self._drawn = _store(drawn, run, self._made)
            self._made = self._made + np.asarray(run.count)
        return self._drawn

    def stays_long(self, count: int, last_attempt: bool) -> np.ndarray:
        """Say which series' chains stuck in their first `count` draws."""
        assert self._drawn
        acceptance = np.asarray(self._drawn.acceptance)[..., :count]
        return effort.stays_long(self._batch.layout, acceptance, last_attempt)
