"""What the result of several series says of their past."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from smss_jax._jax.cached import cached_property
from smss_jax.inference.panel import PanelModel
from smss_jax.posterior import heavy_tails, natural
from smss_jax.posterior.convergence import inclusion_table
from smss_jax.posterior.event_tables import event_probabilities, likely_events
from smss_jax.posterior.outliers import likely_outliers
from smss_jax.posterior.panel import PanelDraws
from smss_jax.posterior.panel_inference_data import panel_to_arviz
from smss_jax.posterior.panel_predictive import first_caution
from smss_jax.posterior.panel_tables import name_text, past_rows, side_by_side, stacked
from smss_jax.posterior.sharing import common_events, common_table, sharing_table


class PanelEstimates:
    """The methods of `PanelResult` that summarise the draws."""

    def __init__(self, draws: PanelDraws, model: PanelModel) -> None:
        self._draws, self._model = draws, model

    @cached_property
    def common(self) -> pd.DataFrame:
        """The `probability` that each shared component is common, with its `mcse` and `ess`.

        A component with loadings is common if at least two series load on it. One without them is
        common if it is in the model.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> list(result.common.index), list(result.common.columns)
            (['level'], ['probability', 'mcse', 'ess'])
        """
        return common_table(self._draws)

    @cached_property
    def sharing(self) -> pd.DataFrame:
        """A row for each shared component and each series that may take it up.

        `loads` is the probability that the component is common and the series loads on it. Given
        that, `loading` is the median of its loading, between the `lower` and `upper` end of a 95%
        interval. `own` is the probability that the series has such a component of its own, which it
        also has if it is the only one to load. What does not apply is NaN.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> list(result.sharing.loc["level"].columns)
            ['loads', 'own', 'loading', 'lower', 'upper']
        """
        return sharing_table(self._draws)

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        """The table of `Result.inclusion` for each series, which is a first level of rows.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> list(result.inclusion.index.names)
            ['series', 'indicator']
        """
        return stacked({name: inclusion_table(own) for name, own in self._draws.series.items()})

    def effects(self, interval: float = 0.95, *, averaged: bool = False) -> pd.DataFrame:
        """Estimate the effect on each series of each intervention, holiday and regressor.

        Args:
            interval: The probability between `lower` and `upper`.
            averaged: Whether the quantiles count the models without the effect too.

        Returns:
            The tables of `Result.effects`, with the series as a first level of rows.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"], interventions={"law": 20})
            >>> result.effects().index.tolist()
            [('north', 'law'), ('south', 'law')]
        """
        natural.tails(interval)
        every = self._draws.series.items()
        return stacked({name: natural.effects(own, interval, averaged) for name, own in every})

    def breaks(self, interval: float = 0.95, *, by_time: bool = False) -> pd.DataFrame:
        """List the outliers and breaks of each series that are more likely than not.

        Args:
            interval: The probability between `lower` and `upper`.
            by_time: Give instead the probability that an event begins at each time.

        Returns:
            The tables of `Result.breaks`, with the series as a first level of rows; `by_time`, of
            columns. Common events are listed for each series that they struck.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> Y.loc[20:] += 30
            >>> smss.search_panel(Y, common=[], breaks="level").breaks()["time"].tolist()
            [20, 20]
        """
        every = self._draws.series
        if all(own.breaks is None for own in every.values()):
            raise ValueError(
                "No series of this model has breaks. Search with breaks=True, or add smss.breaks."
            )
        natural.tails(interval)
        if by_time:
            tables = {name: event_probabilities(own) for name, own in every.items()}
            return side_by_side(tables, past_rows(self._draws))
        return stacked({name: likely_events(own, interval) for name, own in every.items()})

    def outliers(self, min_probability: float = 0.5, *, interval: float = 0.95) -> pd.DataFrame:
        """List the likely outliers and unusual days of each series.

        Args:
            min_probability: The least probability for which one is listed.
            interval: The probability between `lower` and `upper`.

        Returns:
            The tables of `Result.outliers`, with the series as a first level of rows.

        Examples:
            >>> Y = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
            >>> Y.loc[20, "b"] += 15
            >>> smss.search_panel(Y, common=[], outliers=True).outliers()["time"].tolist()
            [20]
        """
        every = self._draws.series
        if not any(own.outliers for own in every.values()):
            raise ValueError("No series of this model has outliers. Search with outliers=True.")
        natural.tails(interval)
        return stacked(
            {k: likely_outliers(own, min_probability, interval) for k, own in every.items()}
        )

    def common_breaks(self) -> pd.DataFrame:
        """List the events that more likely than not struck several series at once.

        Returns:
            A row for each event: its likeliest `time` and `kind`; the `probability` of a common
            event about then; the `series` that it more likely than not struck, as a tuple; and the
            regressor or seasonal `term` that it changes. Its sizes are in `breaks`.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> Y.loc[20:] += 30
            >>> result = smss.search_panel(Y, common=[], breaks="level")
            >>> result.common_breaks()[["time", "kind", "series"]].to_numpy().tolist()
            [[20, 'level', ('north', 'south')]]
        """
        if not self._draws.event_series:
            raise ValueError(
                "This model has no common events. They need search_panel with breaks=True, and two "
                "series of the highest frequency."
            )
        return common_events(self._draws)

    def components(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Summarise each component of each series at each time, averaged over models.

        A loading's component is the series' share of the common one. "signal" is the whole linear
        predictor, which fills gaps and ragged ends.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The tables of `Result.components`, with the series as a first level of columns. A series
            of a lower frequency has NaN between its own times.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> list(result.components()["north"]["common_level"].columns)
            ['mean', 'lower', 'upper']
        """
        tables, cautions = {}, {}
        for name, own in self._draws.series.items():
            paths = natural.components(own)
            each = {k: natural.bands(own, v, interval, quantiles) for k, v in paths.items()}
            tables[name] = pd.concat(each, axis=1)
            found = natural.component_cautions(own, paths)
            cautions[name] = [f"{name_text(name)}: {text}" for text in found]
        heavy_tails.warn(first_caution(cautions))
        return side_by_side(tables, past_rows(self._draws))

    def fitted(self, interval: float = 0.95, *, quantiles: Sequence[float] = ()) -> pd.DataFrame:
        """Summarise the mean, rate or probability of each series at each time.

        Where a series is missing and others are not, it draws on them.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            The tables of `Result.fitted`, with the series as a first level of columns. A series of
            a lower frequency has NaN between its own times.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.fitted()["south"].shape
            (40, 3)
        """
        tables, cautions = {}, {}
        for name, own in self._draws.series.items():
            values, what = natural.fitted(own), f"the fit of {name_text(name)}"
            tables[name] = natural.bands(own, values, interval, quantiles)
            cautions[name] = natural.cautions(own, values, what, own.observed.exposure)
        heavy_tails.warn(first_caution(cautions))
        return side_by_side(tables, past_rows(self._draws))

    def common_components(
        self, interval: float = 0.95, *, quantiles: Sequence[float] = ()
    ) -> pd.DataFrame:
        """Summarise the path of each shared component, before any loading multiplies it.

        In a draw in which no series loads on it, a path follows its prior. So its bands say little
        unless the component is likely to be `common`.

        Args:
            interval: The probability between `lower` and `upper`.
            quantiles: Further columns, such as `[0.5]` for the median.

        Returns:
            A row for each time. Columns have two levels: the component, and its `mean`, `lower`,
            `upper` and any quantiles.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.common_components()["level"].shape
            (40, 3)
        """
        if not self._draws.shared:
            raise ValueError("The series of this model share no component.")
        tables = {
            name: natural.bands(own, own.effects["signal"], interval, quantiles)
            for name, own in self._draws.shared.items()
        }
        rows = past_rows(self._draws)
        return stacked(tables, "component", axis=1).set_axis(rows.index[rows.places[-1]])

    @cached_property
    def idata(self) -> Any:
        """The draws as an ArviZ object: `InferenceData`, or a `DataTree` from ArviZ 1 on.

        It is what `to_arviz` returns by default.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.idata.posterior["sigma"].dims
            ('chain', 'draw', 'series')
        """
        return self.to_arviz()

    def to_arviz(self, *, paths: bool = True) -> Any:
        """Make an ArviZ object of the draws and the data.

        Sites of the same name in several series are stacked along a last axis: "series", or the
        name of their plate. They are NaN where a series lacks a site or a time. The sites of the
        shared components begin with "shared_" if a series has one of their names too.

        Args:
            paths: False leaves out components, states and other sites as long as the series. The
                rest suits `az.plot_trace` and `az.summary` with no further arguments.

        Returns:
            An `InferenceData`, or a `DataTree` from ArviZ 1 on. It has no `log_likelihood`; and no
            `posterior_predictive` if the model has sites of its own or multivariate noise.

        Examples:
            >>> e = np.random.default_rng(0).normal(size=(40, 3))
            >>> Y = pd.DataFrame(e[:, :1].cumsum(0) + e[:, 1:], columns=["north", "south"])
            >>> result = smss.search_panel(Y, common=["level"])
            >>> result.to_arviz().observed_data["y"].dims
            ('time', 'series')
        """
        return panel_to_arviz(self._draws, paths)
