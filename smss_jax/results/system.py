"""The result of a model with one equation for each series."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.forecasting.equations import simulate_system
from smss_jax.posterior.information import NO_INFORMATION
from smss_jax.posterior.natural import tails
from smss_jax.posterior.predictive import spread
from smss_jax.results.equations import updated_equations
from smss_jax.results.reduced_form import reduced_form
from smss_jax.results.result import Result
from smss_jax.results.summary import Section, Summarised, as_text, update_sections
from smss_jax.storage.results import save_results

_CHUNK = 2**22
"""Roughly how many numbers the matrices of one chunk of times may hold."""


class SystemResult(Summarised):
    """The posterior of `smss.tvp_var` or `smss.cholesky_sv`.

    Each series is regressed on those before it at the same time, and on any lags. The equations'
    posteriors are independent.

    Attributes:
        equations: A `Result` for each series.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(60, 2))
        >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
        >>> list(system.equations)
        ['gdp', 'rate']
    """

    def __init__(self, equations: Mapping[Hashable, Result], past: np.ndarray, lags: int) -> None:
        self.equations, self._past, self._lags = dict(equations), past, lags
        self._draws = [each._draws for each in equations.values()]
        self._names, self._index = list(equations), self._draws[0].observed.values.index

    def verdicts(self) -> pd.DataFrame:
        """Judge whether each coefficient of each equation is "varying", "constant" or "zero".

        Returns:
            The tables of `Result.verdicts`, with the equation as a first level of rows.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> list(system.verdicts().loc["gdp"].index)
            ['intercept', 'gdp.l1', 'rate.l1']
        """
        each = {name: result.verdicts() for name, result in self.equations.items()}
        return pd.concat({k: table for k, table in each.items() if len(table)}, names=["equation"])

    def _time(self, at: Any) -> slice:
        """Return the slice that holds only the time `at`, or the last time if that is None."""
        first = next(iter(self.equations.values()))
        place = len(self._index) - 1 if at is None else int(first._timeline().rows(at)[0])
        return slice(place, place + 1)

    def _second_moments(self, at: Any, standardised: bool) -> pd.DataFrame:
        """Return the noise's mean covariance matrix, or its correlation if `standardised`."""
        size = max(_CHUNK // (200 * len(self._names) ** 2), 1)
        every = [slice(first, first + size) for first in range(0, len(self._index), size)]
        means = []
        for times in every if at is None else [self._time(at)]:
            impact = reduced_form(self._draws, self._names, self._lags, times)[0]
            if standardised:
                impact /= np.linalg.norm(impact, axis=-1, keepdims=True)
            means.append((impact @ impact.swapaxes(-1, -2)).mean(0))
        names = self._names
        index = pd.MultiIndex.from_product([self._index, names]) if at is None else names
        return pd.DataFrame(np.concatenate(means).reshape(-1, len(names)), index, names)

    def covariance(self, at: Any = None) -> pd.DataFrame:
        """Compute the posterior mean of the noise's covariance matrix.

        Args:
            at: One time; by default all of them.

        Returns:
            The matrix. For all times the rows have two levels, as those of pandas'
            `rolling().cov()` do.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.covariance(at=59).shape
            (2, 2)
        """
        return self._second_moments(at, standardised=False)

    def correlation(self, at: Any = None) -> pd.DataFrame:
        """Compute the posterior mean of the noise's correlation matrix.

        Args:
            at: One time; by default all of them.

        Returns:
            The matrix. For all times the rows have two levels, the time and the series.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.correlation()["rate"].unstack().shape
            (59, 2)
        """
        return self._second_moments(at, standardised=True)

    def impulse_responses(
        self,
        steps: int = 20,
        at: Any = None,
        *,
        interval: float = 0.95,
        unit: bool = False,
        draws: bool = False,
    ) -> pd.DataFrame:
        """Compute each series' response to a structural shock.

        Shocks are identified by the order of the series.

        Args:
            steps: How many steps after the shock to follow.
            at: The time whose coefficients are used throughout; by default the last.
            interval: The probability between `lower` and `upper`.
            unit: A shock raises its own series by 1 at once, and not by its standard deviation at
                that time. Responses at different times can then be compared.
            draws: Give joint draws instead, with their numbers as the last level of columns.

        Returns:
            A row for each step from 0. Columns have three levels: the shock, the response, and its
            `median`, `lower` and `upper`.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.impulse_responses(8)["gdp"]["rate"].shape
            (9, 3)
        """
        if not (isinstance(steps, int | np.integer) and steps >= 0):
            raise ValueError(f"steps must be a whole number from 0 up, not {steps!r}.")
        impact, slopes = reduced_form(self._draws, self._names, self._lags, self._time(at))
        if unit:
            impact /= np.diagonal(impact, axis1=-2, axis2=-1)[..., None, :]
        responses = [impact]
        for _ in range(steps):
            terms = (a @ b for a, b in zip(slopes, reversed(responses), strict=False))
            responses.append(sum(terms, 0 * impact))
        figures, levels = np.concatenate(responses, axis=1), [self._names, self._names]
        if not draws:
            figures = np.quantile(figures, [0.5, *tails(interval)], axis=0)
        levels.append(list(range(len(figures)) if draws else ("median", "lower", "upper")))
        columns = pd.MultiIndex.from_product(levels, names=["shock", "response", None])
        values = figures.transpose(1, 3, 2, 0).reshape(steps + 1, -1)
        return pd.DataFrame(values, pd.RangeIndex(steps + 1, name="step"), columns)

    def scores(self, times: Any, **options: Any) -> pd.DataFrame:
        """Compute the joint log predictive density of some rows, each given only its past.

        It is the sum of the equations' scores, each given the past and the earlier series at the
        same time.

        Args:
            times: How many of the last rows to score, or a list of their labels.
            **options: Those of `Result.scores`.

        Returns:
            The `score` and its `mcse` at each of those times at which all series are observed.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.scores(2).index.tolist()
            [58, 59]
        """
        each = [result.scores(times, **options) for result in self.equations.values()]
        table = pd.concat(each, axis=1, join="inner")
        errors = np.sqrt((table[["mcse"]] ** 2).sum(axis=1))
        return pd.DataFrame({"score": table[["score"]].sum(axis=1), "mcse": errors})

    def forecast(
        self,
        steps: int,
        *,
        interval: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast all series jointly.

        Coefficients and volatilities go on changing. Gaps in the last rows are drawn given the
        past and the series to their left.

        Args:
            steps: How many times to forecast.
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.
            draws: Give joint draws instead, a column for each path.
            seed: The same seed gives the same draws.

        Returns:
            The table of `Result.forecast`, with the series as a first level of columns.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.forecast(4)["gdp"].shape
            (4, 3)
        """
        tails(interval)
        rng = np.random.default_rng(seed)
        fits = {name: (each._model, each._draws) for name, each in self.equations.items()}
        index, paths = simulate_system(fits, self._past, self._lags, steps, rng)
        each = {
            name: pd.DataFrame(own.T, index) if draws else spread(own, index, interval, quantiles)
            for name, own in paths.items()
        }
        return pd.concat(each, axis=1)

    def update(self, new: Any, **options: Any) -> "SystemResult":
        """Take in further observations. This fits the model again, and so costs as much as a fit.

        Args:
            new: The further rows: a DataFrame under their dates, or an array for the times that
                follow. A DataFrame may repeat earlier rows, if they are unchanged.
            **options: Changes to `num_samples`, `num_chains`, `seed` or `progress_bar`.

        Returns:
            The result for the longer series. It prints which new values were surprising, and
            `surprises` has them all.

        Examples:
            >>> Y = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
            >>> print(smss.tvp_var(Y[:-1]).update(Y[-1:]))
            2 series at 59 times
            ...
        """
        results, values = updated_equations(self.equations, self._past, self._lags, new, options)
        return SystemResult(results, values, self._lags)

    def surprises(self) -> pd.DataFrame:
        """Compare each value that `update` took in with the forecast from the data before them all.

        Returns:
            The tables of `Result.surprises`, with the series as a first level of rows.

        Examples:
            >>> Y = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
            >>> smss.tvp_var(Y[:-1]).update(Y[-1:] + 50).surprises()["surprising"].tolist()
            [True, True]
        """
        if self._draws[0].surprises is None:
            raise ValueError("Only a result of update has new values.")
        each = {name: result.surprises() for name, result in self.equations.items()}
        return pd.concat(each, names=["series"])

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file for `smss.load`. If that fails, an existing file is left whole.

        Args:
            path: The file to write.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.save("system.nc")
            >>> list(smss.load("system.nc").equations)
            ['gdp', 'rate']
        """
        each = [(result._draws, result._model.request) for result in self.equations.values()]
        save_results(path, each, {"names": self._names, "values": self._past, "lags": self._lags})

    def _sections(self) -> list[Section]:
        """Return the count of each verdict in each equation, and any notes and warnings."""
        kinds = ["varying", "constant", "zero"]
        counts = {k: r.verdicts().verdict.value_counts() for k, r in self.equations.items()}
        kinds += [NO_INFORMATION] * any(NO_INFORMATION in own for own in counts.values())
        table = pd.DataFrame(counts, kinds).fillna(0).astype(int).T
        header = f"{len(self._names)} series at {len(self._index)} times"
        found = [Section(header), Section("", table)]
        for name, result in self.equations.items():
            for new in update_sections(result._draws):
                found.append(new._replace(text=f"{name}: {new.text}"))
        for name, result in self.equations.items():
            found += [Section(f"Note on {name}: {note}") for note in result._draws.notes]
            found += [Section(f"Warning on {name}: {warning}") for warning in result._warnings]
        return found

    def summary(self) -> str:
        """Describe the result as text, as `print` shows it.

        Returns:
            How many coefficients of each equation vary, are constant and are zero, and any note or
            warning.

        Examples:
            >>> values = np.random.default_rng(0).normal(size=(60, 2))
            >>> system = smss.tvp_var(pd.DataFrame(values, columns=["gdp", "rate"]))
            >>> system.summary().splitlines()[0]
            '2 series at 59 times'
        """
        return as_text(self._sections())
