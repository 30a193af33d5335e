"""What a run on several series leaves behind."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import Draws, sample_shape

GIVEN_EARLIER = "signal_given_earlier"
"""The effect that holds a series' mean given the earlier series whose noise is correlated."""


class Loading(NamedTuple):
    """How one series takes up a shared component through a `loading`."""

    component: str
    """The name of that component in the series' `Draws`."""
    twin: str | None
    """The site of the indicator that says whether the series has such a part of its own."""


@dataclass(frozen=True)
class PanelDraws:
    """The draws of each series and of each shared component. All come from the same sweeps.

    A series' `effects["signal"]` is its whole linear predictor, the shared components included. Its
    `observed.size` and `observed.dispersion` are those at plausible values of the `own` sites.
    """

    series: dict[Hashable, Draws]
    shared: dict[Hashable, Draws]
    """Each has one component. Its `observed` holds no data, but has the index of the paths."""
    loadings: dict[Hashable, dict[Hashable, Loading]]
    """For each shared component, the series that have a `loading` on it."""
    own: dict[str, np.ndarray]
    """The sites that belong to no one series: the model's own, and any common inclusion rates."""
    coordinates: np.ndarray
    """The unconstrained form of the model's own sites, with the axes (chain, draw, coordinate)."""
    axes: dict[str, list[str]]
    """The axis along which ArviZ stacks the sites of each of the "series" and of the "shared"."""
    dims: dict[str, list[str]] = field(default_factory=dict)
    """The axes of the `own` sites."""
    notes: tuple[str, ...] = ()
    common_events: bool = False
    """Whether the series' events were likelier to fall together."""
    surprises: pd.DataFrame | None = None
    """After an update, the table of `PanelResult.surprises`."""
    event_rates: np.ndarray | None = None
    """The `typical_rates` of the candidates, if the events of some series are coupled."""
    event_series: tuple[Hashable, ...] = ()
    """The series whose events are coupled. They have the same times and kinds."""
    times: dict[Hashable, np.ndarray] = field(default_factory=dict)
    """For each series, the `times` of its `Member`. Without an entry they are its positions."""
    weighted: dict[Hashable, tuple[Hashable, ...]] = field(default_factory=dict)
    """For each shared component, the series that take it up without a `loading`."""

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of chains, and that of the draws in each."""
        return sample_shape({"": self.coordinates})

    @property
    def own_sites(self) -> Draws:
        """The `own` sites as the only parameters of a `Draws`, for code that summarises those."""
        first, sites = next(iter(self.series.values())), self.own
        blank = replace(first, components=(), regressions={}, breaks=None, coords={})
        return replace(blank, parameters=sites, own=tuple(sites), dims=self.dims, outliers=())
