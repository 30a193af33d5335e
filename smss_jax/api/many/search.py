"""Search and forecast many series in one call."""

import contextlib
import numbers
import os
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from smss_jax.api.many.alone import failure
from smss_jax.api.many.job import Job
from smss_jax.api.many.table import Columns, tidy_table
from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.inputs.many import many_series
from smss_jax.results.result import Interrupted
from smss_jax.runtime.dispatch import check_client
from smss_jax.runtime.running import showing_compilation
from smss_jax.runtime.termination import Termination
from smss_jax.storage.journal import Journal

_LARGEST_BATCH = 4096


def _known(journal: Journal, names: list[str | TypeError]) -> Columns:
    """Return the rows of the series that a checkpoint holds, or that it cannot hold."""
    return Columns.from_rows(
        {
            position: failure(name) if isinstance(name, TypeError) else journal.finished[name]
            for position, name in enumerate(names)
            if isinstance(name, TypeError) or name in journal.finished
        }
    )


def _report(table: pd.DataFrame, count: int) -> None:
    """Warn of the series that failed or have warnings, and raise if all `count` failed."""
    errors, warned = (table[table["kind"] == kind] for kind in ("error", "warning"))
    if len(errors) == count:
        key, message = errors[["series", "message"]].astype(object).iloc[0]
        raise ValueError(f"No series could be searched. In {key!r}: {message}")
    for rows, what, category in (
        (errors, "failed", UserWarning),
        (warned, "have a warning", ConvergenceWarning),
    ):
        if len(rows):
            key, kind, message = rows[["series", "kind", "message"]].astype(object).iloc[0]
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
            Gaussian searches use the independence sampler instead, where this sets how long the
            proposal adapts.
        num_samples: Draws kept from each chain.
        num_chains: How many chains to run.
        seed: With its key, this sets the seed of each series.
        progress_bar: Show progress on standard error.
        checkpoint: A file that takes each series as it finishes. A later call skips those whose
            data and arguments are the same.
        batch_size: How many series advance together. By default up to 256 on a CPU and 2,048 on
            a GPU; or, for models that need the Gibbs sweep, 1 and 64.
        client: A `distributed.Client`, whose workers then do the work.
        **arguments: Those of `search`, for all series.

    Returns:
        A table in which each row has its `series` and a `kind`. An "inclusion" has the indicator's
        `name`, `probability` and `mcse`. A "forecast" has `step`, `time`, `mean`, `median`, `lower`
        and `upper`. An "event" is a row of `Result.breaks`, with its kind as the `name`. A "note",
        a "warning" or an "error" has a `message`. Under `log="auto"`, scales are indicators too.

    Examples:
        >>> coal = smss.example("uk-coal")
        >>> table = smss.search_many({"north": coal, "south": coal[4:]}, steps=4, log=True)
        >>> ahead = table.query("kind == 'forecast'")
        >>> ahead.pivot(index="time", columns="series", values="median").shape
        (4, 2)
    """
    many, by_series = many_series(series), by_series or {}
    keys = set(many.keys) if by_series else ()
    if not all(key in keys and isinstance(by_series[key], Mapping) for key in by_series):
        raise ValueError(
            "by_series must map keys of the series to arguments, as in "
            f"{{{many.keys[0]!r}: {{'period': 12}}}}, but has {list(by_series)[:5]}."
        )
    size = 1 if batch_size is None else batch_size
    if not (isinstance(size, numbers.Integral) and 0 < int(size) <= _LARGEST_BATCH):
        raise ValueError(
            f"batch_size must be a whole number from 1 to {_LARGEST_BATCH:,}, not {batch_size!r}."
        )
    check_client(client)
    shared = arguments | {"steps": steps, "future": future, "interval": interval, "seed": seed}
    shared |= {"num_warmup": num_warmup, "num_samples": num_samples, "num_chains": num_chains}
    shared |= {"progress_bar": False, "precision": precision, "auto": auto}
    job, count = Job(many, shared, by_series), len(many.keys)

    journal, names, parts = None, list[Any](), list[Columns]()
    if checkpoint is not None:
        journal, names = Journal(checkpoint), job.identities()
        parts.append(_known(journal, names))
        job.left[parts[0].series] = False
    running = job.finished(batch_size and int(batch_size), client)
    done = count - int(job.left.sum())
    bar = tqdm(None, "searching", count, False, initial=done, disable=not progress_bar)
    try:
        with (
            Termination(journal is not None) as termination,
            bar,
            showing_compilation(progress_bar),
            contextlib.closing(running),
        ):
            for part in running:
                parts.append(part)
                job.left[part.series] = False
                if journal:
                    journal.add(
                        (names[position], str(many.keys[position]), rows)
                        for position, rows in part.to_rows().items()
                        if rows[0]["kind"] != "error"
                    )
                bar.update(len(np.unique(part.series)))
                termination.check()
    except KeyboardInterrupt:
        table = tidy_table(many, parts)
        done = table["series"].nunique()
        message = f"Stopped after {done} series. They are in this exception's `result`."
        raise Interrupted(message, table) from None
    _report(table := tidy_table(many, parts), count)
    return table
