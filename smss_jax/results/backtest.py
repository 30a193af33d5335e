"""Forecasts from past origins against what happened."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.calendars.timeline import Timeline
from smss_jax.forecasting.horizon import check_steps
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.natural import tails
from smss_jax.posterior.predictive import Predictive, spread
from smss_jax.results.summary import Section, Summarised

_REMEDY = "it is a column of the backtest's `forecasts`"


@dataclass(frozen=True, repr=False)
class Backtest(Summarised):
    """The forecasts and scores of `Result.backtest`, in the series' units; lower is better.

    Attributes:
        forecasts: A row for each origin and step: the `time`, the `value`, the forecast's `mean`,
            `lower`, `upper` and `median`, and its scores, which are NaN in gaps.
        scores: Their means for each step and for "all": `absolute_error` of the median, `crps`,
            `interval_score` (Gneiting and Raftery, 2007) and `coverage`.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> list(result.backtest(2, origins=2).scores.columns)
        ['absolute_error', 'crps', 'interval_score', 'coverage']
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    _warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        """Return the table of mean scores, and any warnings."""
        origins = self.forecasts.index.unique("origin")
        title = f"Mean scores by step, over {len(origins)} origins; errors are the median's"
        return [Section(title, self.scores), *(Section(f"Warning: {w}") for w in self._warnings)]


def check_comparable(draws: Draws, places: Sequence[int], interval: float) -> None:
    """Refuse forecasts from these positions if no number can be set against them."""
    tails(interval)
    if draws.observed.link == "softmax":
        raise ValueError(
            "Categories have no numeric forecast to set against the data. Model one of them "
            "against the rest with family='binomial'."
        )
    if not len(places) or draws.observed.gaps[places[0] :].all():
        raise ValueError("No value is observed from there on, so there is nothing to compare.")


def origin_places(
    draws: Draws, timeline: Callable[[], Timeline], steps: int, given: Any, interval: float
) -> list[int]:
    """Return the position of each forecast's first time, from a count or from labels."""
    check_steps(steps)
    index = draws.observed.values.index
    if isinstance(given, numbers.Integral):
        stop = len(index) - steps + 1
        if not 0 < int(given) < stop:
            raise ValueError(
                f"{len(index)} values leave no room for {given} origins of {steps} steps."
            )
        places = list(range(stop - int(given), stop))
    else:
        places = timeline().rows(given).tolist()
    check_comparable(draws, places, interval)
    return places


def compare(draws: Draws, place: int, past: Predictive, times: slice, interval: float) -> tuple:
    """Return the actual values at some `times` of a forecast, draws of them, and their table.

    The forecast `past` starts at the position `place`. The draws have the axes (draw, time).
    """
    # The stream differs from that of the states, which the run's seed starts.
    values = past.simulate(np.random.default_rng([0, 1]))
    paths, mean = np.concatenate(values)[:, times], past.mean(values)[times]
    actual = draws.observed.natural(
        draws.observed.values.to_numpy()[place:][: len(past.index)][times]
    )
    return actual, paths, spread(paths, past.index[times], interval, mean=mean)


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of draws (draw, time) at each time.

    It is twice the mean pinball loss of the sorted draws, the i-th of n at the level (i - 1/2) / n.
    """
    errors, levels = actual - np.sort(paths, axis=0), (np.arange(len(paths)) + 0.5) / len(paths)
    return 2 * (errors * (levels[:, None] - (errors < 0))).mean(0)


def backtest(
    draws: Draws, places: Sequence[int], found: Iterable[Predictive], interval: float
) -> Backtest:
    """Score the forecasts `found`, each from a fit to the data before its place in `places`."""
    tables, cautions = {}, list[str]()
    for place, past in zip(places, found, strict=True):
        actual, paths, table = compare(draws, place, past, slice(None), interval)
        what = f"the forecast from {table.index[:1].astype(str)[0]}"
        cautions += past.cautions(paths, table["mean"].to_numpy(), what, _REMEDY)
        outside = (table["lower"] - actual).clip(0) + (actual - table["upper"]).clip(0)
        table.insert(0, "value", actual)
        table = table.assign(
            median=np.median(paths, axis=0),
            absolute_error=lambda t: (t["value"] - t["median"]).abs(),
            crps=crps(paths, actual),
            interval_score=table["upper"] - table["lower"] + 2 / (1 - interval) * outside,
            coverage=1 - np.sign(outside),
        )
        table = table.rename_axis("time").reset_index()
        tables[past.index[0]] = table.set_axis(table.index + 1)
    forecasts = pd.concat(tables, names=["origin", "step"])
    each = forecasts.loc[:, "absolute_error":]
    scores = pd.concat([each.groupby("step").mean(), each.mean().to_frame("all").T])
    if len(cautions) > 1:
        cautions = [f"{cautions[0]} This holds for {len(cautions)} of the {len(places)} origins."]
    return Backtest(forecasts, scores, tuple(cautions))
