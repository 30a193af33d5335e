"""Search and forecast many series in one call."""

import contextlib
import hashlib
import numbers
import os
import warnings
from collections.abc import Generator, Hashable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from smss_jax._jax.batches import cores
from smss_jax.api.many.batch import Task, failure, run_batch
from smss_jax.api.many.table import tidy_table
from smss_jax.api.search import search_request
from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.forecasting.horizon import check_steps
from smss_jax.inputs.many import read_many
from smss_jax.inputs.series import rows_of
from smss_jax.posterior.natural import tails
from smss_jax.results.result import Interrupted
from smss_jax.runtime.dispatch import check_client, killed_worker, outcomes
from smss_jax.runtime.placement import accelerators
from smss_jax.runtime.termination import Termination
from smss_jax.specification.options import Options
from smss_jax.storage.journal import Journal, Rows, identity

_SHARED = {each.name for each in fields(Options)}
_AUTO_PRECISION = 0.05
_GPU_BATCH = 64
_LARGEST_BATCH = 4096
_KILLED = (
    "This series killed one worker after another (KilledWorker), even when it ran alone. The usual "
    "cause is memory: give the workers more, or shorten the series. Their logs have the cause."
)


def _task(key: Hashable, y: Any, shared: dict[str, Any], own: Mapping[str, Any]) -> Task:
    """Return a series' task, from the `shared` arguments and its `own`.

    Its seed is a hash of the shared seed and its key, so that no other series affects its draws.
    """
    if stray := sorted(_SHARED & set(own)):
        raise ValueError(f"by_series cannot set {stray}, which all series share.")
    given = shared | dict(own)
    steps, future, interval, auto = map(given.pop, ("steps", "future", "interval", "auto"))
    if steps != 0:
        check_steps(steps)
    if not isinstance(future, Mapping | None) or (future and not steps):
        raise ValueError("future needs steps, and values by name, as in {'exposure': 1000}.")
    tails(interval)
    found = search_request(y, given, "search_many")
    seed = hashlib.sha256(f"{given['seed']} {key}".encode(errors="replace")).digest()[:8]
    found = found.changed(seed=int.from_bytes(seed))
    if auto and given["precision"] is None:
        found = found.changed(precision=_AUTO_PRECISION)
    named = tuple(name for name in given if name not in _SHARED) if auto else None
    return Task(found, int(steps), future or {}, interval, named)


def _report(table: pd.DataFrame, count: int) -> None:
    """Warn of the series that failed or have warnings, and raise if all `count` failed."""
    errors, warned = (table[table["kind"] == kind] for kind in ("error", "warning"))
    if len(errors) == count:
        key, message = errors.iloc[0][["series", "message"]]
        raise ValueError(f"No series could be searched. In {key!r}: {message}")
    for rows, what, category in (
        (errors, "failed", UserWarning),
        (warned, "have a warning", ConvergenceWarning),
    ):
        if len(rows):
            key, kind, message = rows.iloc[0][["series", "kind", "message"]]
            warnings.warn(
                f"{rows['series'].nunique()} of {count} series {what}; see the rows of kind "
                f"{kind!r}. In {key!r}: {message}",
                category,
                stacklevel=3,
            )


def search_many(
    series: Any,
    steps: int = 0,
    *,
    auto: bool = False,
    interval: float = 0.95,
    future: Mapping[str, Any] | None = None,
    by_series: Mapping[Hashable, Mapping[str, Any]] | None = None,
    precision: float | None = None,
    num_warmup: int = 150,
    num_samples: int = 350,
    num_chains: int = 2,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike | None = None,
    batch_size: int | None = None,
    client: Any = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Search each of many series, forecast it, and return one table.

    A series' rows depend on its key, its data and its arguments, and on no other series. Runs are
    shorter by default than those of `search`.

    Args:
        series: A DataFrame with a column for each, a mapping from keys to series of any lengths, a
            grouped Series, or a Series whose index has the keys and then the times.
        steps: How far to forecast; 0 for no forecast.
        auto: Choose each series' other arguments as `smss.auto` does. Runs then stop at
            `precision=0.05`, unless another is given.
        interval: The probability between `lower` and `upper`.
        future: Future values by name, as `Result.forecast` takes them.
        by_series: For some keys, their own `steps`, `future` or arguments of the model, as in
            `{"north": {"regressors": prices}}`.
        precision: Stop as soon as every inclusion probability has this Monte Carlo error, such as
            0.01, and the chains agree. `num_samples` is then the ceiling.
        num_warmup: Sweeps of each chain that tune the Gibbs sampler and are not kept. Most
            Gaussian searches use the independence sampler instead, which always takes 30.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: With its key, this sets the seed of each series.
        progress_bar: Show progress on standard error.
        checkpoint: A file that takes each series as it finishes. A later call skips those whose
            data and arguments are the same.
        batch_size: How many series advance together under `vmap`. By default 64 on a GPU and 1 on a
            CPU, where it gains nothing.
        client: A `distributed.Client`, whose workers then do the work.
        **arguments: Those of `search`, for all series.

    Returns:
        A table in which each row has its `series` and a `kind`. An "inclusion" has the indicator's
        `name`, `probability` and `mcse`. A "forecast" has `step`, `time`, `mean`, `median`, `lower`
        and `upper`. An "event" is a row of `Result.breaks`, with its kind as the `name`. A "note",
        a "warning" or an "error" has a `message`. Under `log="auto"`, "logs" is an indicator too.

    Examples:
        >>> coal = smss.example("uk-coal")
        >>> table = smss.search_many({"north": coal, "south": coal[4:]}, steps=4, log=True)
        >>> ahead = table.query("kind == 'forecast'")
        >>> ahead.pivot(index="time", columns="series", values="median").shape
        (4, 2)
    """
    by_key, by_series, devices = read_many(series), by_series or {}, accelerators()
    if not all(key in by_key and isinstance(by_series[key], Mapping) for key in by_series):
        raise ValueError(
            "by_series must map keys of the series to arguments, as in "
            f"{{{next(iter(by_key))!r}: {{'period': 12}}}}, but has {list(by_series)[:5]}."
        )
    size = (_GPU_BATCH if devices else 1) if batch_size is None else batch_size
    if not (isinstance(size, numbers.Integral) and 0 < int(size) <= _LARGEST_BATCH):
        raise ValueError(
            f"batch_size must be a whole number from 1 to {_LARGEST_BATCH:,}, not {batch_size!r}."
        )
    check_client(client)
    shared = arguments | {"steps": steps, "future": future, "interval": interval, "seed": seed}
    shared |= {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    shared |= {"progress_bar": False, "precision": precision, "auto": auto}
    tasks = {key: _task(key, y, shared, by_series.get(key, {})) for key, y in by_key.items()}

    journal, names = None if checkpoint is None else Journal(checkpoint), {}
    found: dict[Hashable, Rows] = {}
    for key, task in tasks.items() if journal else ():
        asked = task.request
        try:
            names[key] = identity(asked.arguments.by_name(), vars(asked.options), *task[1:])
        except TypeError as error:
            found[key] = failure(TypeError(f"No checkpoint can hold this series: {error}."))
        if journal and names.get(key) in journal.finished:
            found[key] = journal.finished[names[key]]

    # Neighbours in length share a shape, and the longest should not be left for last.
    left = sorted((key for key in tasks if key not in found), key=lambda key: -rows_of(by_key[key]))
    running = _finished({key: tasks[key] for key in left}, int(size), int(size), client)
    bar = tqdm(None, "searching", len(tasks), False, initial=len(found), disable=not progress_bar)
    try:
        with Termination(journal is not None) as termination, bar, contextlib.closing(running):
            for key, rows in running:
                found[key] = rows
                if journal and rows[0]["kind"] != "error":
                    journal.add(names[key], str(key), rows)
                bar.update(1)
                termination.check()
    except KeyboardInterrupt:
        message = f"Stopped after {len(found)} series. They are in this exception's `result`."
        raise Interrupted(message, tidy_table(by_key, found)) from None
    _report(table := tidy_table(by_key, found), len(tasks))
    return table


def _finished(
    tasks: Mapping[Hashable, Task], size: int, count: int, client: Any
) -> Generator[tuple[Hashable, Rows], None, None]:
    """Yield each series' rows as it finishes, from calls of `count` series in batches of `size`.

    The series of a call that kills its workers are run again one at a time, to find the cause.
    """
    keys, suspects = list(tasks), dict[Hashable, Task]()
    batches = [keys[first : first + count] for first in range(0, len(keys), count)]
    calls = (
        partial(run_batch, [tasks[key] for key in own], size, slot)
        for slot, own in enumerate(batches)
    )
    running = outcomes(calls, client, len(accelerators()) or cores(), ordered=False)
    with contextlib.closing(running):
        for index, outcome in running:
            try:
                found = outcome()
            except Exception as error:
                if not killed_worker(error):
                    raise
                if count > 1:
                    suspects |= {key: tasks[key] for key in batches[index]}
                    continue
                found = [failure(MemoryError(_KILLED))]
            yield from zip(batches[index], found, strict=True)
    if suspects:
        yield from _finished(suspects, size, 1, client)
