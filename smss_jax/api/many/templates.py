"""A model that is traced once, on made-up values, and then stands for many series."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from smss_jax.api.many.alone import prepared
from smss_jax.api.many.task import Task
from smss_jax.forecasting.many import Ahead
from smss_jax.forecasting.outliers import SpellsAhead
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.inference.independence.lanes import stacked
from smss_jax.inference.independence.method import suits
from smss_jax.inference.labelling import Samples
from smss_jax.inference.many import watched_sites
from smss_jax.model.components.breaks import default_priors, usual_events
from smss_jax.model.priors.events import EventPrior
from smss_jax.model.priors.outliers import OutlierPrior, OutlierSites, outlier_sizes
from smss_jax.model.transform import Transform
from smss_jax.posterior.convergence import watched_draws
from smss_jax.posterior.diagnosis import Diagnosis
from smss_jax.posterior.draws import Draws, Thinned
from smss_jax.specification.arguments import SearchArguments
from smss_jax.specification.noise_profile import NoiseSizes
from smss_jax.specification.observations import scale_notes
from smss_jax.specification.search_job import noise_seasons
from smss_jax.ssm import StateSpace
from smss_jax.ssm.falling import with_falling_units
from smss_jax.ssm.padding import resized


class Unsuited(Exception):
    """The batched sampler does not serve a model."""


def _squares(response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each series' weighted sum of squares about its mean."""
    means = (weights * response).sum(1) / weights.sum(1)
    return (weights * (response - means[:, None]) ** 2).sum(1)


def _spreads(response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the units of each series' floor of squares, noise's prior and falling priors."""
    squares, counts = _squares(response, weights > 0), (weights > 0).sum(1)
    return _squares(response, weights), squares / (counts - 1), np.sqrt(squares / counts)


class Template:
    """The search in levels of a task's series, over its times and those of the forecast.

    Attributes:
        system: Its system, as a batch of one.
        origin: How many times are fitted.
        said: The rows of any notes and warnings from making it.
        names: Those of the quantities of a `Diagnosis`.
        indicators: The positions among them of the indicators, in the order of the table.
    """

    def __init__(self, task: Task) -> None:
        # Each series weighs its own seasons, so the template's are even.
        model, self.said = prepared(task.changed(noise_by_size=False), 1, padded=False)
        traced, layout = model.traced, model.traced.layout
        if traced.has_own_sites or model.job.planned or not suits(traced.system):
            raise Unsuited
        self.model, self.system, self.origin = model, stacked(traced.system), model.origin
        self._noise_seasons = None
        if task.request.arguments.noise_by_size:
            request = model.request.narrowed(SearchArguments)
            self._noise_seasons = noise_seasons(request.arguments, request.calendar, task.steps)
        # One made-up draw is enough to have the quantities named, and the notes worded.
        outliers = [OutlierSites.of(part.name) for part in layout.outliers]
        shapes = watched_sites(layout) | {sites.effects: (layout.length,) for sites in outliers}
        draw = {name: np.zeros((1, 1, *shape)) for name, shape in shapes.items()}
        self.draws = draws = model.label(Samples(draw, {}, {}, Thinned({}, 1), {}, Thinned({}, 1)))
        self.names = list(watched_draws(draws))
        self.indicators = [self.names.index(name) for name in draws.indicators]

        def positions(sites: Sequence[str | None]) -> list[int]:
            return [
                self.names.index(name) for site in sites if site for name in draws.columns(site)
            ]

        searched = [group.indicator for group in layout.groups if not group.held]
        self._searched = positions([*searched, *(sites.present for sites in outliers)])
        self._coefficients = positions([group.site for group in layout.groups])

    @property
    def vague(self) -> bool:
        """Whether the sample has no information on some term."""
        return bool(self.draws.uninformed or self.draws.unseen_seasons)

    def notes(self, transform: Transform) -> list[str]:
        """Return the notes of a fit on one scale that follow those of the job and the noise."""
        return [*scale_notes(transform), *self.draws.notes[len(self.model.job.notes) :]]

    def error_of(self, diagnosis: Diagnosis) -> np.ndarray:
        """Return for each series the Monte Carlo error that `precision` bounds."""
        return diagnosis.of(self._searched or self._coefficients).largest_error(
            bool(self._searched)
        )

    def noise_sizes(self, values: np.ndarray) -> NoiseSizes:
        """Return the noise of series with the axes (series, time), at all times of the system."""
        sizes = NoiseSizes.even(len(values), self.system.layout.length)
        if not self._noise_seasons:
            return sizes
        by_time, extremes = self._noise_seasons.sizes(values)
        sizes.by_time[:, : by_time.shape[1]] = by_time
        return sizes._replace(extremes=extremes)

    def _outlier_priors(self, values: np.ndarray, seen: np.ndarray) -> tuple[OutlierPrior, ...]:
        """Return the priors of outliers, which each series sizes, and has where it is seen."""
        system, priors = self.system, []
        every = system.layout.outliers, system.matrices.outliers, system.priors.outliers
        for part, spells, prior in zip(*every, strict=True):
            possible = jax.tree.map(lambda leaf: leaf[0], spells).by_spell(seen.T).any(1).T
            sizes = outlier_sizes(values, part.spell or "")
            priors.append(prior._replace(possible=possible, sizes=sizes))
        return tuple(priors)

    def systems(self, values: np.ndarray, noise_sizes: np.ndarray | None = None) -> StateSpace:
        """Return the systems of series with the axes (series, time), and NaN in gaps.

        `noise_sizes` are their multiples of sigma by time. The arrays that all series share are the
        template's own.
        """
        system, length = self.system, self.system.layout.length
        data, noise = system.data, system.priors.noise
        seen = np.pad(~np.isnan(values), ((0, 0), (0, length - self.origin)))
        response, sizes, fitted = np.zeros(seen.shape), np.ones(seen.shape), seen[:, : self.origin]
        response[seen] = values[fitted]
        sizes[seen] = 1 if noise_sizes is None else noise_sizes[:, : self.origin][fitted]
        weights = seen * sizes**-2.0
        squares, variances, deviations = np.divide(
            _spreads(response, weights), _spreads(data.response, data.weights)
        )
        system = system.with_priors(noise=noise._replace(hyper_rate=noise.hyper_rate / variances))
        if system.layout.traits.falls.any():
            system = with_falling_units(system, deviations[:, None])
        system = system.with_priors(outliers=self._outlier_priors(values, seen))
        if part := system.layout.breaks:
            breaks = self.model.traced.record.components[part.name].definition.breaks
            assert breaks
            shapes = system.matrices.events
            breaks = breaks._replace(shapes=jax.tree.map(lambda leaf: leaf[0], shapes))
            system = system.with_priors(events=default_priors(breaks, values, length))
        return system.with_data(
            response=response,
            weights=weights,
            steady_weights=weights,
            observed=data.observed._replace(values=response, size=sizes),
            num_observed=seen.sum(1, dtype=float),
            floor=data.floor * squares,
        )

    def ahead(self, noise_sizes: np.ndarray) -> Ahead:
        """Return what the forecasts of series with these multiples of sigma need."""
        times = np.arange(self.origin, (system := self.model.traced.system).layout.length)
        spells = tuple(
            SpellsAhead.of(every, times) for every in system.matrices.outliers if len(times)
        )
        return Ahead(noise_sizes[:, times], jax.tree.map(lambda leaf: leaf[None], spells))

    def events_to_check(self, values: np.ndarray) -> tuple[EventShapes, EventPrior]:
        """Return the events that a model without breaks is checked for, in these series."""
        events = usual_events(np.ones(length := self.system.layout.length, bool))
        shapes = jax.tree.map(lambda leaf: leaf[None], events.shapes)
        return shapes, default_priors(events, values, length)

    def event_draws(
        self, sites: dict[str, np.ndarray], values: np.ndarray, transform: Transform
    ) -> Draws:
        """Return as much of one series' draws as the words on its events need."""
        observed = self.draws.observed
        series = pd.Series(resized(values, np.nan, length=len(observed.values)))
        observed = observed._replace(values=series, transform=transform)
        return replace(self.draws, parameters=sites, observed=observed, precision=None)
