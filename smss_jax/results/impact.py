"""The impact of an event: the series against a forecast from before it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smss_jax.posterior import heavy_tails
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.natural import tails
from smss_jax.posterior.predictive import Predictive, median, spread
from smss_jax.results.backtest import compare
from smss_jax.results.event_window import EventWindow
from smss_jax.results.summary import Section, Summarised

_REMEDY = "the impact has it in `medians` and `median_totals`"


@dataclass(frozen=True, repr=False)
class Impact(Summarised):
    """The effect of an event, as `Result.impact` estimates it.

    Gaps have no effect, and add nothing to the cumulative one.

    Attributes:
        table: At each time of the window, the `mean`, `lower` and `upper` of the "counterfactual",
            the "pointwise" effect and the "cumulative" effect, beside the "observed" `value`.
        totals: The same figures for the "average" and the "cumulative" effect, and for that as a
            share of the absolute value of the counterfactual's total ("relative"; its `mean` is
            the ratio of the means). The share is NaN where that total's interval reaches zero.
        probability: That the cumulative effect is positive.
        medians: The medians that go with `table`, a column for each of its three quantities.
        median_totals: The medians that go with `totals`.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> list(result.impact("1984-04").totals.index)
        ['average', 'cumulative', 'relative']
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    probability: float
    medians: pd.DataFrame
    median_totals: pd.Series
    _event: pd.Index
    """The label of the first time that the fit did not see."""
    _notes: tuple[str, ...] = ()
    _warnings: tuple[str, ...] = ()

    def _sections(self) -> list[Section]:
        """Return the table of total effects, and any notes and warnings."""
        first, last = self.table.index[[0, -1]].astype(str)
        word = "raised" if self.probability > 0.5 else "lowered"
        chance = max(self.probability, 1 - self.probability)
        title = f"From {first} to {last}, the total was {word} with probability {chance:.3f}."
        figures = self.totals.assign(median=self.median_totals)
        return [
            Section(title, figures[["median", "lower", "upper", "mean"]]),
            *(Section(f"Note: {note}") for note in self._notes),
            *(Section(f"Warning: {warning}") for warning in self._warnings),
        ]


def _relative(actual: float, baselines: np.ndarray, interval: float) -> tuple[np.ndarray, list]:
    """Return draws of (actual - baseline) / |baseline|, and any note.

    If the baseline's interval reaches zero, the draws are NaN and the note says why.
    """
    # A narrow interval that a user asks for does not make the sign any surer.
    level = max(interval, 0.95)
    lower, upper = np.quantile(baselines, tails(level), method="inverted_cdf")
    if lower <= 0 <= upper:
        doubt = "its sign is unsure" if lower < 0 else "it may be zero"
        return np.full(len(baselines), np.nan), [
            f"There is no relative effect: the baseline, the counterfactual's total, has a "
            f"{100 * level:g}% interval of {lower:.3g} to {upper:.3g}, so {doubt}."
        ]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = actual / np.abs(baselines) - np.sign(baselines)
    return np.where(baselines == actual, 0, shares), []


def _cautions(
    past: Predictive, paths: np.ndarray, expected: np.ndarray, seen: np.ndarray
) -> list[str]:
    """Return any warning of a dominated counterfactual, or else of its dominated total."""
    found = past.cautions(paths, expected, "the counterfactual", _REMEDY)
    if found or not past.exponentiated:
        return found
    terms, total = past.terms(paths)[:, seen].sum(1, keepdims=True), expected[seen].sum()[None]
    where = heavy_tails.dominated(terms, total, counts=not past.after_logs)
    sums = paths[:, seen].sum(1, keepdims=True)
    return heavy_tails.caution(
        "the counterfactual's total", where, total, sums, past.index[-1:], _REMEDY
    )


def impact(draws: Draws, window: EventWindow, past: Predictive, interval: float) -> Impact:
    """Set the window's values against what a fit to the data before the event predicts."""
    times = slice(window.first - window.event, window.last + 1 - window.event)
    actual, paths, counterfactual = compare(draws, window.event, past, times, interval)
    index, seen = counterfactual.index, ~np.isnan(actual)
    expected = counterfactual["mean"].to_numpy()
    effects = actual - paths
    sums, mean = np.nancumsum(effects, axis=1), np.nancumsum(actual - expected)
    parts = {
        "observed": pd.DataFrame({"value": actual}, index),
        "counterfactual": counterfactual,
        "pointwise": spread(effects, index, interval, mean=actual - expected),
        "cumulative": spread(sums, index, interval, mean=mean),
    }
    medians = {"counterfactual": paths, "pointwise": effects, "cumulative": sums}

    total, rows = sums[:, -1], pd.Index(["average", "cumulative", "relative"])
    shares, notes = _relative(actual[seen].sum(), paths[:, seen].sum(1), interval)
    each = np.column_stack([total / seen.sum(), total, shares])
    with np.errstate(invalid="ignore"):
        means = mean[-1] / np.array([seen.sum(), 1, np.nan if notes else abs(expected[seen].sum())])
    return Impact(
        pd.concat(parts, axis=1),
        spread(each, rows, interval, mean=means),
        float((1 + np.sign(total).mean()) / 2),
        pd.DataFrame({name: median(values) for name, values in medians.items()}, index),
        pd.Series(median(each), rows, name="median"),
        past.index[:1],
        tuple(notes),
        tuple(_cautions(past.at(times), paths, expected, seen)),
    )
