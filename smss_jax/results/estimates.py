"""What a result says of the series' past: its components, effects and events."""

from collections.abc import Sequence

import pandas as pd

from smss_jax.posterior import coefficients, heavy_tails, natural
from smss_jax.posterior.event_tables import event_probabilities, likely_events
from smss_jax.posterior.outliers import likely_outliers
from smss_jax.results.fitted import Fitted


class Estimates(Fitted):
    """The methods of `Result` that summarise paths and effects."""

    def components(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Summarise each component at each time, averaged over models.

        "signal" is the linear predictor, which fills any gaps; categories have one each, such as
        "REM.signal". All are on the scale of the link. After `log=True` they are factors whose
        product is the signal, with the level in the series' units. After any other `power`
        they are in those units, and add up to the signal.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            A row for each time. Columns have two levels: the component, and its `mean`, `lower`,
            `upper` and any quantiles.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.components(0.8).columns.unique(0))
            ['level', 'slope', 'seasonal', 'signal']
        """
        draws, paths = self._draws, natural.components(self._draws)
        tables = {k: natural.bands(draws, v, interval, quantiles) for k, v in paths.items()}
        heavy_tails.warn(natural.component_cautions(draws, paths))
        return pd.concat(tables, axis=1)

    def fitted(self, interval: float = 0.95, *, quantiles: Sequence[float] = ()) -> pd.DataFrame:
        """Summarise the series' mean, rate or probability at each time.

        A search gives rates for one unit of exposure.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles at each time. Categories are a first
            level of columns.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> list(result.fitted(quantiles=[0.5]).columns)
            ['mean', 'lower', 'upper', 0.5]
        """
        draws, values = self._draws, natural.fitted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the fit", draws.observed.exposure))
        return table

    def effects(self, interval: float = 0.95, *, averaged: bool = False) -> pd.DataFrame:
        """Estimate the effect of one unit of each intervention, holiday and regressor.

        Args:
            interval: The probability between `lower` and `upper`.
            averaged: Whether the quantiles count the models without the effect too.

        Returns:
            A row for each effect. `measure` says whether it is a difference, a ratio, a rate ratio
            or an odds ratio. `probability` is that of an effect which is constant and not zero, and
            `median`, `lower` and `upper` are given that it is. An effect on which the sample has no
            information has NaN for all four.

        Examples:
            >>> coal, events = smss.example("uk-coal"), {"strike": ("1984-04", "1985-01")}
            >>> result = smss.search(coal, log=True, interventions=events, family="student_t")
            >>> result.effects().loc["strike", "measure"]
            'ratio'
        """
        return natural.effects(self._draws, interval, averaged)

    def breaks(self, interval: float = 0.95, *, by_time: bool = False) -> pd.DataFrame:
        """List the outliers and breaks that are more likely than not.

        Pulses, transients and level shifts within three values of each other are one episode. It
        has a row for what passes of it, with the size at its peak, and a row for what lasts. An
        event in the last three values that may or may not last has the kind "too early to tell".

        Args:
            interval: The probability between `lower` and `upper`.
            by_time: Give instead the probability that an event begins at each time, with a column
                for "any" kind and one for each kind.

        Returns:
            A row for each event: its likeliest `time` and `kind`; the `probability` of an event
            about then; the `median`, `lower` and `upper` of its size, given that kind; the `end` of
            an episode; the regressor or seasonal `term` that it changes; and whether the size's
            `measure` is a difference or a ratio.

        Examples:
            >>> y = np.random.default_rng(0).normal(size=60) + 6 * (np.arange(60) >= 25)
            >>> smss.search(y, breaks=True).breaks()[["time", "kind"]].to_numpy().tolist()
            [[25, 'level']]
        """
        if self._draws.breaks is None:
            raise ValueError(
                "This model has no breaks. Search with breaks=True, or add smss.breaks to it; "
                "result.checks() says whether there is a sign of any."
            )
        natural.tails(interval)
        return event_probabilities(self._draws) if by_time else likely_events(self._draws, interval)

    def coefficients(self, interval: float = 0.95, *, component: str | None = None) -> pd.DataFrame:
        """Summarise the path of each coefficient of a regression.

        Args:
            interval: The probability between `lower` and `upper`.
            component: Which regression, if the model has several.

        Returns:
            A row for each time. Columns have two levels: the coefficient, and its `mean`, `lower`
            and `upper`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> print(round(result.coefficients()["price"]["mean"].mean()))
            2
        """
        return coefficients.coefficients(self._draws, component, interval)

    def verdicts(self, *, component: str | None = None) -> pd.DataFrame:
        """Judge whether each coefficient of a regression is "varying", "constant" or "zero".

        The threshold is twice the standard error that the coefficient would have if it were
        constant and alone. `varies` is the probability that its typical distance from its own
        average over time exceeds that, and `nonzero` the probability that the average does. The
        verdict is "varying" if the first is above 1/2, and else "constant" if the second is. The
        intercept of `tvp` is never "zero". A coefficient that is not identified has the verdict "no
        information". With breaks, `jumps` is the probability that its jumps alone take it that far
        from its average, and the verdict is "jumping" if that is likely and it does not vary.

        Args:
            component: Which regression, if the model has several.

        Returns:
            A row for each coefficient: its `verdict`, `varies` and `nonzero`, and the posterior
            means of its `average` and of its absolute `scale`.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["price", "rate"])
            >>> result = smss.tvp(2 * X["price"] + rng.normal(size=60), X)
            >>> result.verdicts().loc["price", "verdict"]
            'constant'
        """
        return coefficients.verdicts(self._draws, component)

    def outliers(
        self, threshold: float = 3.0, min_probability: float = 0.5, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """List the likely outliers and unusual days.

        Args:
            threshold: Under Student t noise, how many noise scales from the signal an outlier lies.
            min_probability: The least probability for which one is listed.
            interval: The probability between `lower` and `upper`.

        Returns:
            With `outliers` or `unusual_days`, a row for each: its first `time` and its `end`; its
            `kind`, "value" or "day"; its `probability`; the `median`, `lower` and `upper` of its
            effect at its `peak`, if it has one; its `component`; and whether the effect's `measure`
            is a difference or a ratio. Otherwise a row for each outlier of Student t noise: its
            `value`; its `residual`, the mean distance in noise scales; its `weight`, for which 1 is
            typical; and its `probability`.

        Examples:
            >>> coal, events = smss.example("uk-coal"), {"strike": ("1984-04", "1985-01")}
            >>> result = smss.search(coal, log=True, interventions=events, family="student_t")
            >>> list(result.outliers().columns)
            ['value', 'residual', 'weight', 'probability']
        """
        natural.tails(interval)
        if self._draws.outliers:
            return likely_outliers(self._draws, min_probability, interval)
        return natural.outliers(self._draws, threshold, min_probability)

    def seasonally_adjusted(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Remove the seasonal, trading-day and holiday effects from the series.

        In a gap the signal stands in for the series. Counts are divided by the seasonal factor,
        and proportions give the probability without it.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The `mean`, `lower`, `upper` and any quantiles of the adjusted series at each time.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.seasonally_adjusted().shape
            (108, 3)
        """
        draws, values = self._draws, natural.seasonally_adjusted(self._draws)
        table = natural.bands(draws, values, interval, quantiles)
        heavy_tails.warn(natural.cautions(draws, values, "the adjusted series"))
        return table
