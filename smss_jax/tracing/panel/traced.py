"""A model of several series that has been traced and checked."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax import Values
from smss_jax._jax.closures import Closure
from smss_jax.ssm.panel import Member, Panel
from smss_jax.tracing.conditional import Shapes
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import SeveralSeries as SeveralSeries

NOTHING = "_nothing"
"""The component of a series that has none of its own. It is never in the model, nor shown."""


class Piece(NamedTuple):
    """A series or a shared component, as an ordinary model of one series with no own sites."""

    name: Hashable
    traced: TracedModel
    """A series has the shared paths at white noise, so that no loading seems to be collinear."""
    axis: str = "series"
    """The axis along which ArviZ stacks the sites that have the same name in several pieces."""
    rows: np.ndarray | None = None
    """For each time of a series, its position in the flattened data of its site; -1 for none."""
    in_table: bool = False
    """Whether the series' site is a long table."""
    places: Mapping[str, tuple[str, int]] = {}
    """For each of its sites that is one element of the model's, that site and the position."""
    job: Any = None
    """In a search, the `Job` that says how to label it."""


class OwnSites(NamedTuple):
    """The latent sites that belong to no one piece, as one vector of unconstrained coordinates."""

    shapes: Shapes
    start: np.ndarray
    panel: Closure
    """It maps the coordinates to the `Panel`, and to their log prior density."""
    values: Closure
    """It maps the coordinates to the sites' values, by name."""
    dims: Mapping[str, list[str]] = {}
    mirrors: tuple[tuple[int, tuple[int, ...]], ...] = ()
    """Each shared component whose sign is not identified, and the coordinates that flip it."""


class Correlated(NamedTuple):
    """Series whose noise is multivariate normal. Each is modelled given those before it."""

    series: tuple[int, ...]
    """Their positions among the pieces."""
    correlation: Closure
    """It maps the own sites' coordinates to the noise's correlations: (time, series, series)."""


class TracedPanel(NamedTuple):
    """A model of several series that has been traced and checked."""

    panel: Panel
    """At plausible values of any own sites."""
    series: tuple[Piece, ...]
    places: tuple[tuple[int, int], ...]
    """The cohort of each series, and its position there."""
    shared: tuple[Piece, ...]
    own: OwnSites | None = None
    correlated: tuple[Correlated, ...] = ()
    common_events: bool = False
    """Whether the series' events are likelier to fall together; see `priors.common_events`."""
    notes: tuple[str, ...] = ()

    def member(self, number: int) -> Member:
        """Return a series' part of the panel. Its layout has the names of its cohort's first."""
        cohort, position = self.places[number]
        return self.panel.cohorts[cohort].at(position)


def observe_shared(path: Values) -> None:
    """End the model of a shared component with data, for which the series' will stand in."""
    numpyro.sample("y", dist.Normal(path, 1.0), obs=np.zeros(len(path)))
