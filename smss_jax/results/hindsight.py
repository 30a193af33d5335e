"""Forecasts from past origins against what happened: backtests, and the impact of events."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.modelling.dates import places_of
from smss_jax.results.draws import Draws
from smss_jax.results.natural import tails
from smss_jax.results.predictive import Predictive, spread
from smss_jax.results.summary import Section, as_html, as_text


@dataclass(frozen=True)
class Backtest:
    """What `Result.backtest` finds. Scores are in the series' units, and lower is better.

    Attributes:
        forecasts: A row for each origin and step: the `time`, the `value`, the forecast's `mean`,
            `lower`, `upper` and `median`, and its scores, which are NaN in gaps.
        scores: Their means for each step and for "all": `absolute_error` of the median, `crps`,
            `interval_score` (Gneiting and Raftery, 2007) and `coverage`.

    >>> result.backtest(2, origins=3).scores.loc["all", "coverage"]
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame

    def _sections(self) -> list[Section]:
        origins = self.forecasts.index.unique("origin")
        return [Section(f"Mean scores by step, over {len(origins)} origins", self.scores)]

    def __repr__(self) -> str:
        return str(as_text(self._sections()))

    def _repr_html_(self) -> str:
        return as_html(self._sections())


@dataclass(frozen=True)
class Impact:
    """What `Result.impact` finds. Gaps have no effect, and add nothing to the cumulative one.

    Attributes:
        table: From the event on, the `mean`, `lower` and `upper` of the "counterfactual", the
            "pointwise" effect and the "cumulative" effect, beside the "observed" `value`.
        totals: The same figures for the "average" and the "cumulative" effect, and for that as a
            share of the counterfactual's total ("relative"; its `mean` is the ratio of the means).
        probability: That the cumulative effect is positive.

    >>> result.impact("1980-01").totals.loc["relative"]
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    probability: float

    def _sections(self) -> list[Section]:
        first, last = self.table.index[[0, -1]].astype(str)
        word = "raised" if self.probability > 0.5 else "lowered"
        chance = max(self.probability, 1 - self.probability)
        title = f"From {first} to {last}, the total was {word} with probability {chance:.3f}."
        return [Section(title, self.totals)]

    def __repr__(self) -> str:
        return str(as_text(self._sections()))

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def check_steps(steps: int) -> None:
    """The length of a forecast."""
    if isinstance(steps, bool) or not (isinstance(steps, numbers.Integral) and steps > 0):
        raise ValueError(f"steps must be a whole number from 1 up, not {steps!r}.")


def _check(draws: Draws, places: Sequence[int], interval: float) -> None:
    tails(interval)
    if draws.observed.link == "softmax":
        raise ValueError(
            "Categories have no numeric forecast to set against the data. Model one of them "
            "against the rest with family='binomial'."
        )
    if not len(places) or draws.observed.gaps[places[0] :].all():
        raise ValueError("No value is observed from there on, so there is nothing to compare.")


def origins(draws: Draws, steps: int, given: Any, interval: float) -> list[int]:
    """The position of each forecast's first time."""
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
        places = places_of(given, index).tolist()
    _check(draws, places, interval)
    return places


def event(draws: Draws, at: Any, place: int | None, interval: float) -> int:
    """The position of an event, which a component's name may have given already."""
    if place is None:
        if np.ndim(at):
            raise TypeError(f"at must be one time, or the name of an intervention, not {at!r}.")
        place = int(places_of(at, draws.observed.values.index)[0])
    if not place:
        raise ValueError(f"{at!r} acts from the first value on, so there is no time before it.")
    _check(draws, [place], interval)
    return place


def _against(draws: Draws, past: Predictive, times: slice, interval: float) -> tuple:
    """The values, draws of them with the axes (draw, time), and the table of those."""
    values = past.simulate(np.random.default_rng(0))
    paths, mean = np.concatenate(values)[:, times], past.mean(values)[times]
    actual = draws.observed.natural(draws.observed.values.to_numpy()[times])
    return actual, paths, spread(paths, past.index[times], interval, mean=mean)


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, as the mean pinball loss over sorted draws."""
    errors, levels = actual - np.sort(paths, axis=0), (np.arange(len(paths)) + 0.5) / len(paths)
    return 2 * (errors * (levels[:, None] - (errors < 0))).mean(0)


def backtest(
    draws: Draws, places: Sequence[int], found: Iterable[Predictive], steps: int, interval: float
) -> Backtest:
    """From what a fit to the data before each place predicts."""
    tables = {}
    for place, past in zip(places, found, strict=True):
        actual, paths, table = _against(draws, past, slice(place, place + steps), interval)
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
        tables[past.index[place]] = table.set_axis(table.index + 1)
    forecasts = pd.concat(tables, names=["origin", "step"])
    each = forecasts.loc[:, "absolute_error":]
    return Backtest(
        forecasts, pd.concat([each.groupby("step").mean(), each.mean().to_frame("all").T])
    )


def impact(draws: Draws, place: int, past: Predictive, interval: float) -> Impact:
    """From what a fit to the data before the place predicts."""
    actual, paths, counterfactual = _against(draws, past, slice(place, None), interval)
    index, seen, expected = (
        counterfactual.index,
        ~np.isnan(actual),
        counterfactual["mean"].to_numpy(),
    )
    sums, mean = np.nancumsum(actual - paths, axis=1), np.nancumsum(actual - expected)
    parts = {
        "observed": pd.DataFrame({"value": actual}, index),
        "counterfactual": counterfactual,
        "pointwise": spread(actual - paths, index, interval, mean=actual - expected),
        "cumulative": spread(sums, index, interval, mean=mean),
    }
    total = sums[:, -1]
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.column_stack([total / seen.sum(), total, total / paths[:, seen].sum(1)])
        means = mean[-1] / np.array([seen.sum(), 1, expected[seen].sum()])
    totals = spread(each, pd.Index(["average", "cumulative", "relative"]), interval, mean=means)
    return Impact(pd.concat(parts, axis=1), totals, float((1 + np.sign(total).mean()) / 2))
