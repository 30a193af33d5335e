"""From a request to its draws."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax

from smss_jax.kernels.base import next_state
from smss_jax.kernels.smss import SMSS
from smss_jax.kernels.with_nuts import Shared
from smss_jax.posterior.draws import Draws, Thinned
from smss_jax.posterior.labelling import Job, draw_bytes, gather, keep
from smss_jax.runtime.budget import Run, check_run, check_start, footprint, plan_strides
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import chain_keys, run_chains
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.storage.checkpoint import Checkpoint, fingerprint
from smss_jax.tracing.reader import Reading
from smss_jax.tracing.recording import READING, Call, record_model

_LONG = 5000
"""Reading a model of more times takes long enough that its memory is checked first."""


class Start(NamedTuple):
    """Chains before their first sweep."""

    step: Callable
    states: list[Any]
    operand: Any

    @property
    def program(self) -> tuple:
        """Equal for starts that share compiled code."""
        leaves, tree = jax.tree.flatten((self.states[0], self.operand))
        return self.step, tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def rows_of(values: Any) -> int:
    """Return the length of anything that may be a series, and otherwise 0."""
    try:
        return len(values)
    except TypeError:
        return 0


def _sample_shared(kernel: SMSS, call: Call, state: Shared, _: None) -> Shared:
    return kernel.sample(state, call.args, call.kwargs)


class Sampler:
    """A request, whose model is made and read when it is first needed."""

    def __init__(self, request: Request, window: Window | None = None) -> None:
        self.request, self._window = request, window or Window()
        self._checked = False

    def __reduce__(self) -> tuple:
        return type(self), (self.request, self._window)

    @cached_property
    def job(self) -> Job:
        with READING:
            return self.request.job(self._window)

    @cached_property
    def _kernel(self) -> SMSS:
        options = self.request.options
        return SMSS(
            self.job.call.model,
            collapsed=options.collapsed,
            associative_scan=options.associative_scan,
        )

    @cached_property
    def reading(self) -> Reading:
        with READING, jax.enable_x64(True):
            return self._kernel.read(*self.job.call[1:], self.job.index)

    def start(self, keys: Any = None) -> Start:
        """A chain for each key; by default those of the seed."""
        call, reading, options = self.job.call, self.reading, self.request.options
        keys = chain_keys(options.seed, options.num_chains) if keys is None else keys
        with READING, jax.enable_x64(True):
            first = self._kernel.begin(reading, keys[0], options.num_warmup, {}, *call[1:])
        states = [jax.device_get(first)._replace(rng_key=key) for key in keys]
        if isinstance(first, Shared):
            return Start(partial(_sample_shared, self._kernel, call), states, None)
        return Start(next_state, states, reading.problems)

    def check_memory(self, share: float, copies: int) -> None:
        """Refuse a run that cannot fit, if `copies` of it are in memory at once."""
        given, options, steps = self.request.arguments, self.request.options, self._window.steps
        check_start(rows_of(given.get("y")) + steps, options, share, copies, steps)
        call = self.job.call
        if max(map(rows_of, (self.job.index, *call.args, *call.kwargs.values()))) > _LONG:
            with jax.enable_x64(True):
                model = footprint(record_model(call, {}))
        else:
            model = footprint(self.reading.record)
        if model:
            check_run(Run(model, options, share, copies, steps, self._window.padding))
        self._checked = True

    def strides(self, share: float) -> list[int]:
        """Return the thinning for this `share` of the memory for draws, if the run can fit."""
        if not self._checked:
            self.check_memory(share, round(1 / share))
        return plan_strides(draw_bytes(self.reading), self.request.options, share)

    def label(self, gathered: list[Thinned]) -> Draws:
        job, reading = self.job, self.reading
        with READING, jax.enable_x64(True):
            return gather(job, reading, gathered)

    def draws(self, share: float = 1, placement: Placement | None = None) -> Draws:
        """Sample in float64."""
        options, strides, checkpoint = self.request.options, self.strides(share), None
        if options.checkpoint is not None:
            settings = options.num_warmup, options.num_chains, options.seed, options.collapsed
            identity = fingerprint(self.reading, settings, strides)
            checkpoint = Checkpoint(options.checkpoint, identity)
        step, states, operand = self.start()
        operands = [operand] * len(states)
        return self.label(
            run_chains(step, keep, states, operands, options, strides, checkpoint, placement)
        )


def sample_together(
    samplers: Sequence[Sampler], starts: Sequence[Start], strides: list[int], placement: Placement
) -> list[list[Thinned]]:
    """What each gathers, for samplers with one program and the same numbers of sweeps."""
    options, states = samplers[0].request.options, [s for start in starts for s in start.states]
    operands = [start.operand for start in starts for _ in start.states]
    found = run_chains(starts[0].step, keep, states, operands, options, strides, None, placement)

    def own(first: int, values: Any) -> Any:
        return values[first : first + options.num_chains]

    return [
        [Thinned(jax.tree.map(partial(own, first), values), stride) for values, stride in found]
        for first in range(0, len(states), options.num_chains)
    ]
