"""What a run leaves behind, as plain arrays with their labels."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smss_jax.model.families.base import Family
from smss_jax.model.priors.events import event_sites
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.model.transform import LEVELS, Transform

CATEGORY = "category"

_LONGEST_SITE = 16


class ComponentSites(NamedTuple):
    """The names of a component's sites; None where it has none."""

    name: str
    initial: str | None
    present: str | None
    scale: str | None
    varies: str | None
    seasonal: bool
    effect: bool
    """Whether its initial values are the effects of events or of regressors."""


class BreakSites(NamedTuple):
    """A component of breaks. All fields but the name have an entry for each of its kinds."""

    name: str
    kinds: tuple[str, ...]
    labels: tuple[Hashable, ...]
    cycles: tuple[float, ...]
    """These are the fields of its `Breaks`."""
    coefficients: tuple[tuple[str, Hashable] | None, ...]
    """The regression and the label of the coefficient that the kind makes jump, if any."""

    @property
    def number(self) -> str:
        return event_sites(self.name)[0]

    @property
    def events(self) -> str:
        return event_sites(self.name)[1]

    @property
    def sizes(self) -> str:
        return event_sites(self.name)[2]


class OutlierSpells(NamedTuple):
    """A component of outliers."""

    name: str
    spell: str
    """Whether it is a "value" or a "day" that may be unusual."""
    firsts: np.ndarray
    """The position at which each spell begins."""

    @property
    def sites(self) -> OutlierSites:
        return OutlierSites.of(self.name)


class Observations(NamedTuple):
    """The data, and how the linear predictor explains it."""

    site: str
    values: pd.Series | pd.DataFrame
    """With NaN in gaps, and a column for each category of a multinomial."""
    family: Family
    size: np.ndarray
    dispersion: np.ndarray
    """Those of `Data`. If the model's own sites change them, there is one for each contribution."""
    dispersion_power: float = 1.0
    exposure: np.ndarray | float = 1.0
    """The part of the predictor's offset that `fitted` leaves out, before its log is taken."""
    transform: Transform = LEVELS
    """What made `values` of the user's."""
    shut: np.ndarray | None = None
    """Which gaps are times at which the series is closed, and 0."""

    @property
    def logged(self) -> bool:
        """Whether `values` are the logs of the user's."""
        return self.transform.logged

    @property
    def link(self) -> str:
        return self.family.link

    @property
    def exponentiated(self) -> bool:
        """Whether the user's units are the exponential or a power of the predictor, so skewed."""
        return self.transform.curved or self.link == "log"

    def natural(self, values: Any) -> Any:
        """From the scale of `values` to the user's units."""
        return self.transform.inverse(values)

    @property
    def gaps(self) -> np.ndarray:
        return pd.isna(self.values.to_numpy()).reshape(len(self.values), -1).any(1)


class Regressors(NamedTuple):
    """What the draws of a `regression` do not say."""

    labels: pd.Index
    states: str | None
    information: np.ndarray
    """The precision that each coefficient would have if constant and alone, at a noise of 1."""
    standardised: bool = False
    """Whether it is that of a `tvp`."""
    centres: np.ndarray | None = None
    """What was taken off each regressor, if the first is an intercept that makes up for it."""
    offset: float = 0.0
    """What was taken off the series."""

    @property
    def used(self) -> np.ndarray:
        """A `tvp` sets constant columns to zero, which leaves their coefficients no meaning."""
        return (self.information > 0) | (not self.standardised)


@dataclass(frozen=True)
class Padding:
    """The label of a column of zeros that only fills up a shape."""

    position: int


class Thinned(NamedTuple):
    """Draws of which only every `stride`-th was kept, to save memory."""

    values: Mapping[str, np.ndarray]
    stride: int


class PathDraws(NamedTuple):
    """The draws that have an axis of time. Their values may be made when first looked up."""

    contributions: Thinned
    effects: Mapping[str, np.ndarray]
    states: Thinned

    def every(self, stride: int) -> "PathDraws":
        """Return the paths at every `stride`-th draw, unless they are thinned more already."""

        def thin(values: Mapping[str, np.ndarray], own: int) -> Thinned:
            step = max(stride // own, 1)
            return Thinned({k: each[:, ::step] for k, each in values.items()}, step * own)

        effects = thin(self.effects, self.contributions.stride).values
        return PathDraws(thin(*self.contributions), effects, thin(*self.states))


def sample_shape(parameters: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """Return the number of chains, and that of the draws in each."""
    return next(iter(parameters.values())).shape[:2]


@dataclass(frozen=True)
class Draws:
    """Every array of draws has the axes (chain, draw, ...)."""

    parameters: dict[str, np.ndarray]
    """The sites with no time axis, and the effects of outliers."""
    contributions: Thinned
    """The components, and the model's own deterministic sites."""
    effects: Mapping[str, np.ndarray]
    """The linear predictor, its seasonal part and any diagnostics, thinned as the contributions."""
    states: Thinned
    ends: dict[str, np.ndarray]
    """All states of each component at the last time, never thinned."""
    stats: dict[str, np.ndarray]
    components: tuple[ComponentSites, ...]
    noise: str | None
    dispersion: str | None
    """The site of the dispersion or of the degrees of freedom."""
    observed: Observations
    dims: dict[str, list[str]]
    coords: dict[str, pd.Index]
    notes: tuple[str, ...] = ()
    """What a reader should know about how the model was set up."""
    volatility: str | None = None
    regressions: dict[str, Regressors] = field(default_factory=dict)
    uninformed: tuple[str, ...] = ()
    """The coefficients and indicators, named as in `columns`, that only their prior decides."""
    unseen_seasons: dict[str, np.ndarray] = field(default_factory=dict)
    """For a seasonal component, the positions of the gaps whose season is never observed."""
    all_paths: PathDraws | None = None
    """The paths for `idata` and for files, if those above are fewer to make summaries quick."""
    precision: float | None = None
    """The Monte Carlo error at which the run was to stop."""
    breaks: tuple[BreakSites, ...] | None = None
    """It is empty where a check found no sign of any, and None where nothing looked for them."""
    own: tuple[str, ...] = ()
    """The latent sites that the user wrote, apart from the noise and the dispersion."""
    surprises: pd.DataFrame | None = None
    """After an update, the table of `Result.surprises`."""
    outliers: tuple[OutlierSpells, ...] = ()
    scale_probabilities: dict[str, float] | None = None
    """If the data chose the scale, the probability of each by its name."""

    @property
    def long_sites(self) -> list[str]:
        """The user's sites with more elements than a table has room for, such as a random walk."""
        return [name for name in self.own if self.parameters[name][0, 0].size > _LONGEST_SITE]

    @property
    def slots(self) -> list[str]:
        """The sites with a slot for each event or outlier, which no diagnostic suits.

        One slot holds different events in turn, and an outlier's is nearly always empty.
        """
        events = [site for each in self.breaks or () for site in (each.events, each.sizes)]
        return events + [each.sites.effects for each in self.outliers]

    @property
    def whole(self) -> "Draws":
        """The same draws with all their paths."""
        return replace(self, **self.all_paths._asdict(), all_paths=None) if self.all_paths else self

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of chains, and that of the draws in each."""
        # A series of a panel may have no site of its own.
        return sample_shape(self.parameters or self.stats)

    @property
    def path_stride(self) -> int:
        """The draws at which both contributions and states were kept. One divides the other."""
        return max(self.contributions.stride, self.states.stride)

    def spread(self, count: int, with_states: bool = True) -> dict[str, np.ndarray]:
        """The parameters and states at up to `count` evenly spaced draws, along one axis."""
        stride, (chains, length) = self.path_stride if with_states else 1, self.sample_shape
        kept = -(-length // stride)
        chain, draw = np.divmod(
            np.linspace(0, chains * kept - 1, min(count, chains * kept)).astype(int), kept
        )
        every = draw * stride // self.states.stride
        sites = {name: values[chain, draw * stride] for name, values in self.parameters.items()}
        states = self.states.values if with_states else {}
        return sites | {name: values[chain, every] for name, values in states.items()}

    def unpadded(self) -> "Draws":
        """Without the columns that are `Padding`, which come last."""
        sizes = {k: sum(not isinstance(x, Padding) for x in v) for k, v in self.coords.items()}
        cut = {dim: size for dim, size in sizes.items() if size < len(self.coords[dim])}
        if not cut:
            return self

        def trim(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            last = {name: (self.dims.get(name) or [""])[-1] for name in values}
            return {
                k: v[..., : cut[last[k]]].copy() if last[k] in cut else v for k, v in values.items()
            }

        regressions = {}
        for name, own in self.regressions.items():
            real = ~own.labels.map(lambda label: isinstance(label, Padding)).to_numpy(bool)
            regressions[name] = own._replace(
                labels=own.labels[real], information=own.information[real]
            )
        return replace(
            self,
            parameters=trim(self.parameters),
            states=self.states._replace(values=trim(self.states.values)),
            coords={dim: labels[: sizes[dim]] for dim, labels in self.coords.items()},
            regressions=regressions,
        )

    def columns(self, site: str) -> dict[str, np.ndarray]:
        """Each element of a parameter, under a name such as `beta_varies[price]`."""
        values = self.parameters[site]
        if values.ndim == 2:
            return {site: values}
        dims = self.dims.get(site, [])
        flat = np.moveaxis(values.reshape(*values.shape[:2], math.prod(values.shape[2:])), 2, 0)
        labels = self.coords.get(dims[0]) if len(dims) == 1 else None
        labels = range(len(flat)) if labels is None else labels
        return {f"{site}[{label}]": each for label, each in zip(labels, flat, strict=True)}

    @property
    def indicator_sites(self) -> list[str]:
        """Those of the initial values, then those of the scales."""
        both = [c.present for c in self.components] + [c.varies for c in self.components]
        return [site for site in both if site]

    @property
    def indicators(self) -> dict[str, np.ndarray]:
        return {k: v for site in self.indicator_sites for k, v in self.columns(site).items()}
