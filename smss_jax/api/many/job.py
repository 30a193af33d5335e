"""One call of `search_many`: which series are left, and the calls that search them."""

import contextlib
import hashlib
import json
import math
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.batches import cores
from smss_jax._jax.devices import is_gpu
from smss_jax.api.many.alone import failure, run_alone
from smss_jax.api.many.cohorts import Cohort
from smss_jax.api.many.table import Columns
from smss_jax.api.many.task import Task, seed_of, task_of
from smss_jax.api.many.together import Part, run_together
from smss_jax.inputs.many import ManySeries
from smss_jax.inputs.series import rows_of
from smss_jax.runtime.dispatch import killed_worker, outcomes
from smss_jax.runtime.limits import MARGIN, spare_memory
from smss_jax.runtime.placement import accelerators, devices_for
from smss_jax.storage.journal import identity

_CPU_BATCHES = 16, 256
"""A batch costs the host some tens of milliseconds, which many series should share. But its empty
rows cost a little too, so a small job takes the first size. More sizes would compile more."""

_GPU_BATCH = 2048
_GPU_SWEEPS = 512
"""The most series whose Gibbs sweeps a GPU makes together. Their chains pay on any machine."""
_PATH_NUMBERS = 20
"""What the host keeps of such a sweep for each time: about a seasonal model's states and parts."""

_KILLED = (
    "This series killed one worker after another (KilledWorker), even when it ran alone. The usual "
    "cause is memory: give the workers more, or shorten the series. Their logs have the cause."
)


def _written(arguments: Mapping[str, Any]) -> Hashable:
    """Return a key that is equal for equal arguments, if they hold no data."""
    try:
        return json.dumps(arguments)
    except (TypeError, ValueError):
        return id(arguments)


def _usual_size(each: int, on_gpu: bool) -> int:
    """Return the rows of a batch, where each core or GPU has so many series to search."""
    if on_gpu:
        return min(_GPU_BATCH, 2 ** (each - 1).bit_length())
    return _CPU_BATCHES[each > _CPU_BATCHES[1] // 2]


def _may_batch(task: Task) -> bool:
    """Say whether the arguments leave a chance of the batched sampler. Its template decides."""
    given = task.request.arguments
    return bool(
        task.request.options.collapsed and given.family == "gaussian" and not given.volatility
    )


def _is_one_sweep(task: Task) -> bool:
    """Say whether a search is a single run of the Gibbs sweep, which others can share."""
    return not _may_batch(task) and task.given is None and task.request.arguments.log != "auto"


class Job:
    """The series of one call, with their tasks. It refuses bad arguments at once.

    Attributes:
        left: Which series have no rows yet. The caller keeps it up to date.
    """

    def __init__(
        self, many: ManySeries, shared: dict[str, Any], by_series: Mapping[Hashable, Mapping]
    ) -> None:
        self._many, self.left = many, np.ones(len(many.keys), bool)
        self._task_of, numbers = np.zeros(len(many.keys), int), dict[Hashable, int]()
        self._tasks: list[Task] = []
        for position, key in enumerate(many.keys):
            own = by_series.get(key, {})
            number = numbers.setdefault(_written(own) if own else None, len(numbers))
            if number == len(self._tasks):
                self._tasks.append(task_of(shared, own))
            self._task_of[position] = number
        self._seeds = np.fromiter((seed_of(shared["seed"], key) for key in many.keys), np.uint64)
        self._cohort_of = many.like * len(self._tasks) + self._task_of
        self._num_chains = self._tasks[0].request.options.num_chains

    def _task(self, position: int) -> Task:
        """Return the task of one series."""
        task = self._tasks[self._task_of[position]]
        return task.of(self._many.series(position), int(self._seeds[position]))

    def _cohorts(self, which: np.ndarray) -> Iterator[tuple[Cohort, np.ndarray]]:
        """Yield the cohorts of some numeric series, with their positions."""
        many, positions = self._many, np.flatnonzero(which)
        numbers = self._cohort_of[positions]
        order = np.argsort(numbers, kind="stable")
        groups = np.split(positions[order], np.flatnonzero(np.diff(numbers[order])) + 1)
        # Neighbours in length share a shape, and the longest should not be left for last.
        for group in sorted(filter(len, groups), key=lambda own: -len(many.series(own[0]))):
            y = many.series(group[0])
            index = y.index if isinstance(y, pd.Series) else len(y)
            yield Cohort(self._tasks[self._task_of[group[0]]], index), group

    def identities(self) -> list[str | TypeError]:
        """Return the name of each series in a checkpoint, or why it can have none."""
        many, names = self._many, dict[int, str | TypeError]()

        def of_task(task: Task) -> str | TypeError:
            try:
                request = task.request
                return identity(request.arguments.by_name(), vars(request.options), *task[1:])
            except TypeError as error:
                return TypeError(f"No checkpoint can hold this series: {error}.")

        for position in np.flatnonzero(~many.numeric).tolist():
            names[position] = of_task(self._task(position))
        for cohort, group in self._cohorts(many.numeric):
            zeros = np.zeros(len(many.series(group[0])))
            if isinstance(
                common := of_task(cohort.task.changed(y=cohort.series(zeros))), TypeError
            ):
                names |= dict.fromkeys(group.tolist(), common)
                continue
            for some in np.array_split(group, -(-len(group) // _GPU_BATCH)):
                for position, values in zip(some.tolist(), many.values(some), strict=True):
                    text = f"{common} {self._seeds[position]} ".encode()
                    names[position] = hashlib.sha256(text + values.tobytes()).hexdigest()
        return [names[position] for position in range(len(names))]

    def _portions(self, which: np.ndarray, count: int) -> Iterator[list[Part]]:
        """Cut some series into portions of `count`. Their values are read only now."""
        portion, room = [], count
        for cohort, group in self._cohorts(which):
            while len(group):
                some, group = group[:room], group[room:]
                portion.append(Part(cohort, some, self._seeds[some], self._many.values(some)))
                if not (room := room - len(some)):
                    yield portion
                    portion, room = [], count
        yield from [portion] if portion else []

    def _together(self, size: int | None, client: Any) -> Iterator[Columns]:
        """Yield the rows of the series that batches take, as each batch finishes."""
        may_batch = np.array([_may_batch(task) for task in self._tasks])[self._task_of]
        if not (total := int((which := self.left & self._many.numeric & may_batch).sum())):
            return
        devices = devices_for(lanes := total * self._num_chains)
        workers = len(devices) if (on_gpu := is_gpu(devices[0])) else cores()
        # A second thread for each GPU prepares the next batch while one runs.
        threads = workers * (1 + on_gpu)
        workers = max(sum(client.nthreads().values()), 1) if client else workers
        size = size or _usual_size(math.ceil(total / workers), on_gpu)
        mixed = total < size * len(np.unique(self._cohort_of[which]))
        # All workers get the same number of portions, and so finish at about one time.
        count = math.ceil(total / (workers * math.ceil(total / (workers * size))))
        portions = enumerate(self._portions(which, count))
        calls = (partial(run_together, parts, size, mixed, lanes, slot) for slot, parts in portions)
        with contextlib.closing(outcomes(calls, client, threads, ordered=False)) as running:
            # The series of a batch that kills its workers are left, and so searched alone.
            yield from filter(None, (_unless_killed(outcome) for _, outcome in running))

    def _alone(self, positions: list[int], size: int, count: int, client: Any) -> Iterator[Columns]:
        """Yield the rows of series that are searched one at a time, from calls of `count` series.

        The series of a call that kills its workers are run again one at a time, to find the cause.
        """
        portions = [positions[first : first + count] for first in range(0, len(positions), count)]
        calls = (
            partial(run_alone, list(map(self._task, portion)), size, slot)
            for slot, portion in enumerate(portions)
        )
        devices, suspects = devices_for(size * self._num_chains), list[int]()
        threads = len(accelerators()) if is_gpu(devices[0]) else cores()
        with contextlib.closing(outcomes(calls, client, threads, ordered=False)) as running:
            for number, outcome in running:
                if (rows := _unless_killed(outcome)) is None and count > 1:
                    suspects += portions[number]
                    continue
                rows = rows or [failure(MemoryError(_KILLED))]
                yield Columns.from_rows(dict(zip(portions[number], rows, strict=True)))
        if suspects:
            yield from self._alone(suspects, size, 1, client)

    def finished(self, batch_size: int | None, client: Any) -> Generator[Columns, None, None]:
        """Yield the rows of the series that are left, as they finish: first those of batches."""
        yield from self._together(batch_size, client)
        left = np.flatnonzero(self.left).tolist()
        left.sort(key=lambda position: -rows_of(self._many.series(position)))
        takes_one_sweep = np.array(list(map(_is_one_sweep, self._tasks)))[self._task_of]
        for together in (True, False):
            if positions := [each for each in left if takes_one_sweep[each] == together]:
                size = batch_size or (self._sweeps_at_once(positions) if together else 1)
                yield from self._alone(positions, size, size, client)

    def _sweeps_at_once(self, positions: list[int]) -> int:
        """Return how many of these series, the longest first, are to make their sweeps together."""
        options = self._task(positions[0]).request.options
        draws = options.num_chains * options.num_samples
        paths = 8 * _PATH_NUMBERS * draws * rows_of(self._many.series(positions[0]))
        room = int(MARGIN * spare_memory()) // max(paths * len(accelerators()), 1)
        size = max(min(len(positions), _GPU_SWEEPS, room), 1)
        return size if is_gpu(devices_for(size * self._num_chains)[0]) else 1


def _unless_killed(outcome: Callable[[], Any]) -> Any:
    """Return what a call returned; or None if Dask gave up on it, since it killed its workers."""
    try:
        return outcome()
    except Exception as error:
        if killed_worker(error):
            return None
        raise
