"""The result of a model of several series, and the run that makes one."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.forecasting.panel import project_panel
from smss_jax.forecasting.panel_noise import with_own_signals
from smss_jax.forecasting.panel_updating import forecast_of_update, new_values, panel_surprises
from smss_jax.inference.panel import PanelModel, sample_panel
from smss_jax.posterior import heavy_tails, natural
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_convergence import panel_warnings
from smss_jax.posterior.panel_predictive import read_totals
from smss_jax.results.panel_estimates import PanelEstimates
from smss_jax.results.panel_findings import panel_findings
from smss_jax.results.panel_summary import panel_sections
from smss_jax.results.result import interruption, options_and_future
from smss_jax.results.summary import Section, Summarised, as_text
from smss_jax.specification.request import Request
from smss_jax.storage.panels import save_panel


class PanelResult(PanelEstimates, Summarised):
    """The posterior of several series in one model. `smss.search_panel` and `smss.fit` make it.

    Examples:
        >>> e = np.random.default_rng(0).normal(size=(40, 3))
        >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
        >>> result = smss.search_panel(Y, common=["level"])
        >>> print(result)
        2 series, 80 observations; ...
    """

    def forecast(
        self,
        steps: int,
        regressors: Any = None,
        *,
        total: bool | Mapping[Hashable, Sequence[Hashable]] = False,
        interval: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: bool = False,
        seed: int = 0,
        planned: Mapping[Any, float | str] | None = None,
        **future: Any,
    ) -> pd.DataFrame:
        """Forecast all series jointly, so that their totals have the right intervals.

        All series start after the panel's last time; `fitted` has their ragged ends. Of over 50
        series, a forecast may use only a part of the draws, but 2,000 or more.

        Args:
            steps: How many times to forecast, at the highest frequency. A series of a lower one
                gets its periods that end within them.
            regressors: Their future values, as for `Result.forecast`.
            total: True adds the sum of all series as "total", in the series' own units. A mapping
                gives a list of series for the name of each sum. They must have one frequency.
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.
            draws: Give joint draws instead. The same column of each series is the same future.
            seed: Scenarios with the same seed share their starting states and their innovations.
            planned: The sizes of regressors, interventions and own holidays that the sample has
                never seen, by name. A number is added for each unit, in the series' units or to a
                probability; text such as "-20%" multiplies. Without one, such an event is an error.
            **future: Other future values, under the name of the argument that took the past ones:
                `exposure`, `trials`, or any array that your own model takes.

        Returns:
            The tables of `Result.forecast`, with the series and the totals as a first level of
            columns. A series of a lower frequency has NaN between its own times.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> list(result.forecast(4, total=True).columns.unique("series"))
            ['north', 'south', 'total']
        """
        future |= {} if regressors is None else {"regressors": regressors}
        future |= {} if planned is None else {"planned": planned}
        natural.tails(interval)
        totals, rng = read_totals(total, list(self._draws.series)), np.random.default_rng(seed)
        ahead = project_panel(self._model, self._draws, steps, rng, future)
        if draws:
            return ahead.paths(rng, totals)
        table, cautions = ahead.table(rng, totals, interval, quantiles)
        heavy_tails.warn(cautions)
        return table

    def update(self, new: Any, regressors: Any = None, **others: Any) -> "PanelResult":
        """Take in further observations. This fits the model again, and so costs as much as a fit.

        Args:
            new: The further values, as a wide or a long table or a mapping of Series; or as an
                array, for the times that follow. Series may be left out, and late values may fill
                their gaps. Earlier values may be repeated, if they are unchanged. A model of your
                own with several arguments of data takes a mapping from their names.
            regressors: Their values at the new times, as for `forecast`.
            **others: Other new values as for `forecast`, such as `exposure`; and changes to
                `num_samples`, `num_chains`, `seed` or `progress_bar`.

        Returns:
            The result for the longer series. It prints which new values were surprising, and
            `surprises` has them all.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> print(smss.search_panel(Y[:-1], common=["level"]).update(Y[-1:]))
            2 series, 80 observations; ...
            Updated by 2 new values...
        """
        options, future = options_and_future(regressors, others)
        rng = np.random.default_rng([self._model.request.options.seed, 3])
        request, ahead = forecast_of_update(self._model, self._draws, new, future, rng)
        model = PanelModel(request.changed(**options))
        values = new_values(self._draws, model)
        table = panel_surprises(self._model, self._draws, ahead, values, rng)
        return _reported(replace(_sampled(model), surprises=table), model, depth=3)

    def surprises(self) -> pd.DataFrame:
        """Compare each value that `update` took in with the forecast from the data before them all.

        Returns:
            The tables of `Result.surprises`, with the series as a first level of rows.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y[:-1], common=["level"]).update(Y[-1:] + 50)
            >>> result.surprises()["surprising"].tolist()
            [True, True]
        """
        if self._draws.surprises is None:
            raise ValueError("Only a result of update has new values.")
        return self._draws.surprises.copy()

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file for `smss.load`. If that fails, an existing file is left whole.

        Args:
            path: The file to write.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.save("panel.nc")
            >>> smss.load("panel.nc").common.equals(result.common)
            True
        """
        save_panel(path, self._draws, self._model.request)

    @cached_property
    def _warnings(self) -> list[str]:
        """The messages on what is wrong with the chains, if anything."""
        return panel_warnings(self._draws)

    @cached_property
    def _findings(self) -> list[str]:
        """The finding in words, a line for each part of the model."""
        return panel_findings(self._draws, self.common, self.sharing)

    def _sections(self) -> list[Section]:
        """Return the finding in words, the tables, and any notes and warnings."""
        tables = self.common, self.sharing
        return panel_sections(self._draws, *tables, self._findings, self._warnings)

    def summary(self) -> str:
        """Describe the result as text, as `print` shows it.

        Of many series it names the first few, and counts the rest.

        Returns:
            The finding in words, the tables, and any note or warning.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.summary().splitlines()[0]
            '2 series, 80 observations; ... draws'
        """
        return as_text(self._sections())


def _completed(draws: PanelDraws, model: PanelModel) -> PanelDraws:
    """Return the draws with what their tables need to know of the model's links and its noise."""
    traced, times, weighted = model.traced, {}, dict[Hashable, dict]()
    for number, name in enumerate(draws.series):
        member = traced.member(number)
        times[name] = np.asarray(member.times)
        for place, link in enumerate(member.links):
            if link.part is None and np.any(member.weights[place]):
                weighted.setdefault(list(draws.shared)[link.source], {})[name] = None
    draws = with_own_signals(traced, draws)
    return replace(draws, times=times, weighted={k: tuple(own) for k, own in weighted.items()})


def _sampled(model: PanelModel) -> PanelDraws:
    """Return the model's draws, or raise `Interrupted`."""
    try:
        return _completed(sample_panel(model), model)
    except KeyboardInterrupt as stop:
        raise interruption(stop, lambda own: PanelResult(_completed(own, model), model)) from None


def _reported(draws: PanelDraws, model: PanelModel, depth: int) -> PanelResult:
    """Return the result, and warn the caller at this `depth` if its chains have not converged."""
    result = PanelResult(draws, model)
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
    return result


def run_panel(request: Request) -> PanelResult:
    """Fit the model of a request with several series, and warn if its chains have not converged."""
    model = PanelModel(request)
    return _reported(_sampled(model), model, depth=4)
