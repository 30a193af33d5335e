"""Search and forecast a batch of series, each padded to one of a few lengths."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax._jax.batches import cores
from smss_jax.api.many.fallbacks import constant_rows, with_possible_period
from smss_jax.forecasting.projection import project
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model
from smss_jax.inputs.series import rows_of
from smss_jax.posterior.convergence import convergence_warnings, inclusion_table
from smss_jax.posterior.draws import Draws
from smss_jax.runtime.budget import check_start
from smss_jax.runtime.placement import in_one_slot
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.ssm.padding import padded_length
from smss_jax.storage.journal import Rows
from smss_jax.tracing.recording import TRACING_LOCK

_SHARE = 1 / 8
"""A series' share of the memory for draws. It is fixed, so that thinning is too."""


class Task(NamedTuple):
    """The search of one series, and the forecast that is wanted from it."""

    request: Request
    steps: int
    future: Mapping[str, Any]
    interval: float


def failure(error: BaseException) -> Rows:
    """Return the table's row for a series whose search raised this error."""
    named = isinstance(error, ValueError | TypeError | MemoryError | FloatingPointError)
    return [{"kind": "error", "message": str(error) if named else repr(error)}]


def _prepare(task: Task, batch_size: int) -> tuple[Model, Rows]:
    """Return the padded model, and any notes and warnings.

    Padding is a gap at the end.
    """
    options, copies = task.request.options, min(cores() * batch_size, round(1 / _SHARE))
    check_start(rows_of(task.request.arguments["y"]), options, _SHARE, copies, 0)
    with TRACING_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # Events are checked against the series as it was given.
        request, job, said = with_possible_period(task.request)
        length = len(job.call.args[0])
        padding = padded_length(length + task.steps) - length - task.steps
        model = Model(request, Window(task.steps, task.future, padding=padding))
        model.check_memory(_SHARE, copies)
        model.strides(_SHARE)
    warned = (str(each.message) for each in caught if each.category is UserWarning)
    return model, said + [{"kind": "warning", "message": each} for each in warned]


def _forecast_rows(model: Model, draws: Draws, task: Task) -> Rows:
    """Return a row for each step and category of a series' forecast, and for each warning."""
    rng = np.random.default_rng(task.request.options.seed)
    ahead = project(model, draws, task.steps, rng)
    ahead = ahead._replace(index=pd.RangeIndex(1, task.steps + 1, name="step"))
    table, cautions = ahead.table(rng, task.interval, [0.5])
    tables = {k: table[k] for k in table.columns.unique(0)} if ahead.eta.ndim == 4 else {"y": table}
    return [
        {"kind": "forecast", "name": str(name), **row}
        for name, own in tables.items()
        for row in own.rename(columns={0.5: "median"}).reset_index().to_dict("records")
    ] + [{"kind": "warning", "message": each} for each in cautions]


def _rows(task: Task, model: Model, draws: Draws, said: Rows) -> Rows:
    """Return all rows of a fitted series. `said` holds the messages from preparing its model."""
    inclusion = inclusion_table(draws)[["probability", "mcse"]].rename_axis("name")
    rows = [{"kind": "inclusion", **row} for row in inclusion.reset_index().to_dict("records")]
    rows += _forecast_rows(model, draws, task) if task.steps else []
    notes = [{"kind": "note", "message": each} for each in draws.notes]
    warned = [{"kind": "warning", "message": each} for each in convergence_warnings(draws)]
    return rows + notes + said + warned


def run_batch(tasks: Sequence[Task], batch_size: int, slot: int) -> list[Rows]:
    """Search some series, and return the rows of each.

    Series of one shape are sampled together, under `vmap` if `batch_size` is above 1. An error
    becomes a row of the series that it concerns, and the rest go on.
    """
    found: dict[int, Rows] = {}
    groups: dict[tuple, list[Any]] = defaultdict(list)

    @contextlib.contextmanager
    def reporting(*indices: int) -> Iterator[None]:
        """Record any error of the block as the outcome of these series."""
        try:
            yield
        except Exception as error:
            found.update(dict.fromkeys(indices, failure(error)))

    for index, task in enumerate(tasks):
        with reporting(index):
            if rows := constant_rows(task.request.arguments, task.steps, task.future):
                found[index] = rows
                continue
            model, said = _prepare(task, batch_size)
            groups[model.shape, *model.strides(_SHARE)].append((index, model, said))
    for members in groups.values():
        indices, models, _ = zip(*members, strict=True)
        chains = batch_size * models[0].request.options.num_chains
        with reporting(*indices):
            sampled = sample(models, _SHARE, in_one_slot(chains, slot, batch_size > 1))
            for (index, model, said), own in zip(members, sampled, strict=True):
                with reporting(index):
                    found[index] = _rows(tasks[index], model, model.label(own), said)
    return [found[index] for index in range(len(tasks))]
