"""A model that is traced once, on made-up values, and then stands for many series."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from smss_jax.api.many.alone import prepared
from smss_jax.api.many.task import Task
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.inference.independence.lanes import stacked
from smss_jax.inference.independence.method import suits
from smss_jax.inference.labelling import Samples
from smss_jax.inference.many import watched_sites
from smss_jax.model.components.breaks import default_priors, usual_events
from smss_jax.model.priors.events import EventPrior
from smss_jax.model.transform import Transform
from smss_jax.posterior.convergence import watched_draws
from smss_jax.posterior.diagnosis import Diagnosis
from smss_jax.posterior.draws import Draws, Thinned
from smss_jax.specification.observations import scale_notes
from smss_jax.ssm import StateSpace
from smss_jax.ssm.falling import with_falling_units
from smss_jax.ssm.padding import resized


class Unsuited(Exception):
    """The batched sampler does not serve a model."""


def _moments(response: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' sum of squares about its mean, and its variance."""
    counts = seen.sum(1)
    squares = (((response - (response.sum(1) / counts)[:, None]) * seen) ** 2).sum(1)
    return squares, squares / (counts - 1)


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
        model, self.said = prepared(task, 1, padded=False)
        traced, layout = model.traced, model.traced.layout
        # Each series sizes its own outliers and weighs its own seasons.
        by_series = layout.outliers or task.request.arguments.noise_by_size
        if traced.has_own_sites or model.job.planned or by_series or not suits(traced.system):
            raise Unsuited
        self.model, self.system, self.origin = model, stacked(traced.system), model.origin
        # One made-up draw is enough to have the quantities named, and the notes worded.
        draw = {name: np.zeros((1, 1, *shape)) for name, shape in watched_sites(layout).items()}
        self.draws = draws = model.label(Samples(draw, {}, {}, Thinned({}, 1), {}, Thinned({}, 1)))
        self.names = list(watched_draws(draws))
        self.indicators = [self.names.index(name) for name in draws.indicators]

        def positions(sites: Sequence[str | None]) -> list[int]:
            return [
                self.names.index(name) for site in sites if site for name in draws.columns(site)
            ]

        self._searched = positions([group.indicator for group in layout.groups if not group.held])
        self._coefficients = positions([group.site for group in layout.groups])

    @property
    def vague(self) -> bool:
        """Whether the sample has no information on some term."""
        return bool(self.draws.uninformed or self.draws.unseen_seasons)

    def notes(self, transform: Transform) -> list[str]:
        """Return the notes of a fit on one scale."""
        first = len(self.model.job.notes)
        return [*self.draws.notes[:first], *scale_notes(transform), *self.draws.notes[first:]]

    def error_of(self, diagnosis: Diagnosis) -> np.ndarray:
        """Return for each series the Monte Carlo error that `precision` bounds."""
        return diagnosis.of(self._searched or self._coefficients).largest_error(
            bool(self._searched)
        )

    def systems(self, values: np.ndarray) -> StateSpace:
        """Return the systems of series with the axes (series, time), and NaN in gaps.

        The arrays that they share are the template's own.
        """
        system, length = self.system, self.system.layout.length
        data, noise = system.data, system.priors.noise
        seen = np.pad(~np.isnan(values), ((0, 0), (0, length - self.origin)))
        response, weights = np.zeros(seen.shape), seen * 1.0
        response[seen] = values[seen[:, : self.origin]]
        # The floor of the squares, and the unit of the noise's prior, follow the series' spread.
        squares, variances = np.divide(
            _moments(response, seen), _moments(data.response, system.seen)
        )
        system = system.with_priors(noise=noise._replace(hyper_rate=noise.hyper_rate / variances))
        if system.layout.traits.falls.any():
            system = with_falling_units(system, np.sqrt(variances)[:, None])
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
            observed=data.observed._replace(values=response),
            num_observed=weights.sum(1),
            floor=data.floor * squares,
        )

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
