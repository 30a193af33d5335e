"""What a result says of the future, and what it would have said from earlier times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.forecasting.pooling import forecast, past_forecasts
from smss_jax.posterior import heavy_tails, natural
from smss_jax.results.backtest import Backtest, backtest, origin_places
from smss_jax.results.event_window import event_window, named_event
from smss_jax.results.fitted import Fitted
from smss_jax.results.impact import Impact, impact


class Prediction(Fitted):
    """The methods of `Result` that forecast."""

    def forecast(
        self,
        steps: int,
        regressors: Any = None,
        *,
        interval: float = 0.95,
        quantiles: Sequence[float] = (),
        draws: bool = False,
        seed: int = 0,
        planned: Mapping[Any, float | str] | None = None,
        **future: Any,
    ) -> pd.DataFrame:
        """Forecast the next values, averaged over models.

        Dates and calendar effects are continued. A warning says if counts or logs are so uncertain
        that a few extreme draws dominate the mean.

        Args:
            steps: How many times to forecast.
            regressors: Their future values. Columns are matched by name, and rows by date if they
                have dates. Rows of the original regressors beyond the series' end serve too.
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.
            draws: Give joint draws instead, a column for each path.
            seed: Scenarios with the same seed share their starting states and their innovations.
            planned: The sizes of regressors, interventions and own holidays that the sample has
                never seen, by name. A number is added for each unit, in the series' units or to a
                probability; text such as "-20%" multiplies. Without one, such an event is an error.
            **future: Other future values, under the name of the argument that took the past ones:
                `exposure`, `trials`, or any array that your own model takes.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles at each future time. Categories are a
            first level of columns, and have their probabilities.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.forecast(4, quantiles=[0.5]).columns)
            ['mean', 'lower', 'upper', 0.5]
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> result.forecast(2, {"price": [0.5, 1.0], "rate": [0.0, 0.0]}).index.tolist()
            [60, 61]
        """
        future |= {} if regressors is None else {"regressors": regressors}
        future |= {} if planned is None else {"planned": planned}
        natural.tails(interval)
        rng = np.random.default_rng(seed)
        ahead = forecast(self._chosen, steps, rng, future)
        if draws:
            return ahead.paths(rng)
        table, cautions = ahead.table(rng, interval, quantiles)
        heavy_tails.warn(cautions)
        return table

    def backtest(
        self,
        steps: int = 1,
        origins: Any = 10,
        *,
        interval: float = 0.95,
        client: Any = None,
        **options: Any,
    ) -> Backtest:
        """Forecast `steps` values from each of several origins, refitting on the data before it.

        Args:
            steps: How many times to forecast from each origin.
            origins: How many, one step apart, with the last forecast ending where the series does;
                or the first time that each is to forecast.
            interval: The probability between `lower` and `upper`.
            client: A `distributed.Client`, whose workers then do the refits.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        Returns:
            The forecasts beside what happened, and their mean scores.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.backtest(2, origins=2).scores.index)
            [1, 2, 'all']
        """
        places = origin_places(self._draws, self._timeline, steps, origins, interval)
        spans = [range(len(self._draws.observed.values))[place : place + steps] for place in places]
        found = past_forecasts(self._chosen, spans, client, options)
        scored = backtest(self._draws, places, found, interval)
        heavy_tails.warn(scored._warnings)
        return scored

    def impact(
        self, at: Any, *, start: Any = None, end: Any = None, interval: float = 0.95, **options: Any
    ) -> Impact:
        """Compare the series from an event on with the forecast of a fit to the data before it.

        That counterfactual uses the regressors' actual values, so the event must not have changed
        them.

        Args:
            at: The first time that the event affects, or the name of an intervention.
            start: The first time at which the effect is counted; by default that of the event. The
                fit still sees only the data before `at`.
            end: The last time at which it is counted; "2020-06" reaches to the end of that month.
                By default it is the series' last, or the last of a named event that ends.
            interval: The probability between `lower` and `upper`.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains` and the like.

        Returns:
            The counterfactual, and the effect at each time and in total.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> len(result.impact("1984-04", end="1985-03").table)
            4
        """
        named = isinstance(at, str) and at in [each.name for each in self._draws.components]
        event = named_event(self._model, at) if named else None
        window = event_window(self._draws, self._timeline(), at, start, end, event, interval)
        span = range(window.event, len(self._draws.observed.values))
        (past,) = past_forecasts(self._chosen, [span], None, options)
        found = impact(self._draws, window, past, interval)
        heavy_tails.warn(found._warnings)
        return found
