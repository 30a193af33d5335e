"""Search and forecast series one at a time, each padded to one of a few lengths.

This is for the models that need the Gibbs sweep, and for any series that a batch leaves.
"""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.batches import cores
from smss_jax.api.auto import automatic
from smss_jax.api.many.fallbacks import constant_rows, with_possible_period
from smss_jax.api.many.task import Task
from smss_jax.forecasting.pooling import forecast
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Chosen, Fit, on_best_scale
from smss_jax.inputs.series import rows_of
from smss_jax.posterior.convergence import convergence_warnings, inclusion_table
from smss_jax.posterior.event_tables import event_records
from smss_jax.runtime.budget import check_start
from smss_jax.runtime.placement import in_one_slot
from smss_jax.specification.request import Request
from smss_jax.specification.window import Window
from smss_jax.ssm.padding import coarse_length, padded_length
from smss_jax.storage.journal import Rows
from smss_jax.tracing.recording import TRACING_LOCK

_SHARE = 1 / 8
"""A series' share of the memory for draws. It is fixed, so that thinning is too."""


def failure(error: BaseException) -> Rows:
    """Return the table's row for a series whose search raised this error."""
    named = isinstance(error, ValueError | TypeError | MemoryError | FloatingPointError)
    return [{"kind": "error", "message": str(error) if named else repr(error)}]


def prepared(task: Task, batch_size: int, padded: bool = True) -> tuple[Model, Rows]:
    """Return the model over the series' times and the forecast's, and any notes and warnings.

    Padding is a gap at the end.
    """
    options, copies = task.request.options, min(cores() * batch_size, round(1 / _SHARE))
    check_start(rows_of(task.request.arguments.y), options, _SHARE, copies, 0)
    with TRACING_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # Events are checked against the series as it was given.
        request, job, said = with_possible_period(task.request)
        length = len(job.call.args[0])
        longer = coarse_length if request.arguments.breaks else padded_length
        padding = (longer(length + task.steps) - length - task.steps) * padded
        model = Model(request, Window(task.steps, task.future, padding=padding))
        model.check_memory(_SHARE, copies)
        model.strides(_SHARE)
    warned = (str(each.message) for each in caught if each.category is UserWarning)
    return model, said + [{"kind": "warning", "message": each} for each in warned]


def _forecast_rows(chosen: Chosen, task: Task) -> Rows:
    """Return a row for each step and category of a series' forecast, and for each warning."""
    rng = np.random.default_rng(task.request.options.seed)
    ahead = forecast(chosen, task.steps, rng)
    ahead = ahead._replace(index=pd.RangeIndex(1, task.steps + 1, name="step"))
    table, cautions = ahead.table(rng, task.interval, [0.5])
    tables = {k: table[k] for k in table.columns.unique(0)} if ahead.eta.ndim == 4 else {"y": table}
    return [
        {"kind": "forecast", "name": str(name), **row}
        for name, own in tables.items()
        for row in own.rename(columns={0.5: "median"}).reset_index().to_dict("records")
    ] + [{"kind": "warning", "message": each} for each in cautions]


def event_rows(records: Sequence[tuple]) -> Rows:
    """Return a row for each of a series' `event_records`."""
    return [
        {"kind": "event", "name": f"{kind}[{term}]" if term else kind, "place": int(time)}
        | dict(zip(("probability", "median", "lower", "upper"), map(float, figures), strict=True))
        for time, kind, *figures, _, term, _ in records
    ]


def _rows(task: Task, chosen: Chosen, said: Rows) -> Rows:
    """Return all rows of a fitted series. `said` holds the messages from preparing its model."""
    draws = chosen.fit.draws
    inclusion = inclusion_table(draws)[["probability", "mcse"]].rename_axis("name")
    for name, probability in (draws.scale_probabilities or {}).items():
        inclusion.loc[name] = probability, 0.0
    rows = [{"kind": "inclusion", **row} for row in inclusion.reset_index().to_dict("records")]
    rows += event_rows(event_records(draws, task.interval)) if draws.breaks else []
    rows += _forecast_rows(chosen, task) if task.steps else []
    notes = [{"kind": "note", "message": each} for each in draws.notes]
    warned = [{"kind": "warning", "message": each} for each in convergence_warnings(draws)]
    return rows + notes + said + warned


def _in_several_fits(task: Task, slot: int) -> Rows:
    """Return the rows of a series whose model is chosen by one fit after another."""
    said: Rows = []

    def fit(request: Request) -> Fit:
        model, own = prepared(task._replace(request=request), 1)
        said.extend(row for row in own if row not in said)
        placement = in_one_slot(request.options.num_chains, slot)
        return Fit(model, model.label(*sample([model], _SHARE, placement)))

    if task.given is None:
        return _rows(task, on_best_scale(task.request, fit), said)
    return _rows(task, automatic(task.for_auto(), fit), said)


def run_alone(tasks: Sequence[Task], batch_size: int, slot: int) -> list[Rows]:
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
            if task.given is not None or task.request.arguments.log == "auto":
                found[index] = _in_several_fits(task, slot)
                continue
            model, said = prepared(task, batch_size)
            groups[model.shape, *model.strides(_SHARE)].append((index, model, said))
    for members in groups.values():
        indices, models, _ = zip(*members, strict=True)
        chains = batch_size * models[0].request.options.num_chains
        with reporting(*indices):
            sampled = sample(models, _SHARE, in_one_slot(chains, slot, batch_size > 1))
            for (index, model, said), own in zip(members, sampled, strict=True):
                with reporting(index):
                    found[index] = _rows(tasks[index], Chosen(Fit(model, model.label(own))), said)
    return [found[index] for index in range(len(tasks))]
