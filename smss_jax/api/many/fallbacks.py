"""What `search_many` does with series that `search` refuses as too short or as constant."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smss_jax.api.many.table import future_times
from smss_jax.inputs.series import as_numbers, read_categories, read_series, read_sizes
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.job import Job
from smss_jax.specification.request import Request
from smss_jax.specification.search_terms import TooShortForPeriod
from smss_jax.specification.window import Window, future_rows
from smss_jax.storage.journal import Rows

_SEASONAL = re.compile(r"(.*\.)?seasonal(_(present|varies)(\[.*\])?)?")
"""The names of the seasonal component and of its indicators, under any category."""


def _without_seasonal(names: Any) -> Any:
    """Return a value of `keep`, `hold` or `model_prior` without its seasonal entries."""
    if isinstance(names, Mapping):
        return {name: v for name, v in names.items() if not _SEASONAL.fullmatch(str(name))}
    if isinstance(names, list | tuple | set | frozenset):
        return [name for name in names if not _SEASONAL.fullmatch(str(name))]
    return () if isinstance(names, str) and _SEASONAL.fullmatch(names) else names


def with_possible_period(
    request: Request[SearchArguments],
) -> tuple[Request[SearchArguments], Job, Rows]:
    """Return the request, its job and any note, without an automatic period that is too long."""
    given = request.arguments
    try:
        return request, request.job(Window()), []
    except TooShortForPeriod:
        if not (isinstance(given.period, str) and given.period == "auto"):
            raise
    keep, hold, prior = map(_without_seasonal, (given.keep, given.hold, given.model_prior))
    given = replace(given, period=None, keep=keep, hold=hold, model_prior=prior)
    request = replace(request, arguments=given)
    note = "The series is shorter than two full periods, so no seasonal pattern was sought."
    return request, request.job(Window()), [{"kind": "note", "message": note}]


def _only_value(values: np.ndarray) -> float | None:
    """Return the one finite value of at least two observations, if they are all equal."""
    seen = values[~np.isnan(values)]
    equal = len(seen) > 1 and np.isfinite(seen[0]) and (seen == seen[0]).all()
    return float(seen[0]) if equal else None


def _constant(given: SearchArguments, future: Mapping[str, Any]) -> tuple[str, Any, str] | None:
    """Return the name, the forecast and a description of a series that leaves nothing to fit.

    Other constant counts have a posterior, whose spread follows from their family.
    """
    family = given.family
    if family == "multinomial":
        return None
    if family == "categorical":
        series, categories = read_categories(given.y)
        alone = _only_value(series.values) is not None
        return (str(categories[0]), 1.0, f"is always {categories[0]}") if alone else None
    series = read_series(given.y)
    value = _only_value(series.values)
    if family == "binomial" and value and given.trials is not None:
        trials = read_sizes(given.trials, series, "trials")
        if (trials[series.seen] == value).all():
            return "y", future.get("trials", value), "has a success in every trial"
    degenerate = (
        family in ("gaussian", "student_t")
        or (value == 0 and family in ("poisson", "negative_binomial", "bernoulli", "binomial"))
        or (value == 1 and family == "bernoulli")
    )
    return ("y", value, f"is constant at {value:g}") if value is not None and degenerate else None


def constant_rows(given: SearchArguments, steps: int, future: Mapping[str, Any]) -> Rows:
    """Return the rows of a constant series, which is its own forecast, and none for any other."""
    if (found := _constant(given, future)) is None:
        return []
    name, value, description = found
    rows: Rows = []
    if steps:
        times = future_times(given.y, steps)
        values = future_rows([value] * steps if np.isscalar(value) else value, times, "trials")
        for step, each in enumerate(as_numbers(values.iloc[:, 0], "The future trials"), 1):
            figures = dict.fromkeys(("mean", "median", "lower", "upper"), float(each))
            rows.append({"kind": "forecast", "name": name, "step": step, **figures})
    note = (
        f"The series {description}, so no model was fitted and it is forecast as itself. "
        "An interval of no width does not mean that it cannot change."
    )
    return [*rows, {"kind": "note", "message": note}]
