"""The one structure that every kernel works on.

    y_t = offset_t + design_t' initial + sum_i loadings_ti (scale_map scale)_i x_ti + e_t
    e_t ~ Normal(0, sigma^2 / weights_t)

Other families have the same linear predictor, and take this form given auxiliary variables. With
categories there is a problem for each logit.

The *coefficients* are all initial values followed by all scales. A *block* is a run of
coefficients that share an indicator and, under a Student t slab, a variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from smss_jax._jax.arrays import Values
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Spans, Sparse
from smss_jax.model.distributions import Shape
from smss_jax.model.families.base import Data, Family
from smss_jax.model.priors.coefficients import Kind
from smss_jax.model.priors.noise import NoiseKind, NoisePrior
from smss_jax.tracing.outcome import Outcome


class Span(NamedTuple):
    """A half-open range of positions."""

    first: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.first

    @property
    def at(self) -> slice:
        return slice(self.first, self.stop)


@dataclass(frozen=True)
class Group:
    """The initial values of one component, or its scales."""

    site: str
    part: int
    role: str
    kind: Kind
    shape: Shape
    block_shape: Shape
    sizes: Shape
    columns: Span
    blocks: Span
    relative: bool
    """Whether the prior's scale is a multiple of sigma."""
    indicator: str | None
    held: bool
    """Whether the model conditions on the indicator."""
    pools: tuple[int, ...]
    """For each block, the Beta site that is its inclusion probability, or -1."""


@dataclass(frozen=True)
class Part:
    """Where one component lies in the joint system."""

    name: str
    initial: Group | None
    scale: Group | None
    states: Span
    shocks: Span
    start: Span
    states_site: str | None
    start_site: str | None
    seasonal: bool
    build: Callable[..., dict[str, Values]] | None
    """The `Recipe` of its matrices, where they depend on `Unknown` parameters."""
    random_start: bool
    """Whether it is a regression whose walks have a start variance."""
    volatility: bool
    stores_shocks: bool
    """Whether `states_site` holds the shocks instead of the states."""


class Unknown(NamedTuple):
    """A parameter of a component: of its dynamics, such as a damping, or of its priors."""

    site: str
    part: str
    parameter: str
    shape: Shape
    coordinates: Span


class Patterns(NamedTuple):
    """Where the joint matrices are not zero."""

    transition: Spans
    shocks: Spans
    start: Spans
    scale_map: Spans
    readout: Spans


@dataclass(frozen=True)
class Layout:
    """All that is known of a model at compile time. Equal layouts share compiled code."""

    outcome: Outcome
    length: int
    parts: tuple[Part, ...]
    patterns: Patterns
    noise: str | None
    noise_kind: NoiseKind
    shape: tuple[str, float] | None
    """The site, and the power of it, to which the family's shape is proportional."""
    pools: tuple[str, ...]
    """The Beta sites that are inclusion probabilities."""
    unknowns: tuple[Unknown, ...]
    """Those that the collapsed move draws."""
    hypers: tuple[Unknown, ...]
    """Those with steps of their own."""
    foreign: tuple[str, ...]
    """Latent sites that the engine takes as given."""

    @property
    def observed(self) -> str:
        return self.outcome.site

    @property
    def family(self) -> Family:
        return self.outcome.family

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """In the order of the coefficients."""
        both = [part.initial for part in self.parts] + [part.scale for part in self.parts]
        return tuple(group for group in both if group)

    @property
    def num_initial(self) -> int:
        return sum(part.initial.columns.size for part in self.parts if part.initial)

    @property
    def num_scales(self) -> int:
        return sum(part.scale.columns.size for part in self.parts if part.scale)

    @property
    def num_unknowns(self) -> int:
        return sum(unknown.coordinates.size for unknown in self.unknowns)

    @property
    def num_hypers(self) -> int:
        return sum(hyper.coordinates.size for hyper in self.hypers)

    @property
    def volatility(self) -> Part | None:
        return next((part for part in self.parts if part.volatility), None)

    def hyper_place(self, owner: Group | Part, key: str) -> int | None:
        """The position in `hypers` of a hyperparameter; None if it is fixed."""
        part = owner if isinstance(owner, Part) else self.parts[owner.part]
        key = key if isinstance(owner, Part) else f"{owner.role}_{key}"
        places = {(each.part, each.parameter): i for i, each in enumerate(self.hypers)}
        return places.get((part.name, key))

    @property
    def num_states(self) -> int:
        return len(self.patterns.transition)

    @cached_property
    def block_sizes(self) -> np.ndarray:
        return np.array([size for group in self.groups for size in group.sizes], int)

    @cached_property
    def block_of(self) -> np.ndarray:
        """The block of each coefficient."""
        return np.repeat(np.arange(len(self.block_sizes)), self.block_sizes)

    def per_block(self, attribute: str) -> np.ndarray:
        """An attribute of the groups, repeated for their blocks."""
        return np.array([getattr(g, attribute) for g in self.groups for _ in g.sizes])

    def per_column(self, attribute: str) -> np.ndarray:
        """An attribute of the groups, repeated for their coefficients."""
        return self.per_block(attribute)[self.block_of]

    @cached_property
    def searched(self) -> np.ndarray:
        """Which blocks have an indicator."""
        return self.per_block("indicator").astype(bool)

    @cached_property
    def pool_of(self) -> np.ndarray:
        return np.array([pool for group in self.groups for pool in group.pools], int)

    @property
    def improper(self) -> np.ndarray:
        """Which coefficients have a flat or fractional prior."""
        return np.isin(self.per_column("kind"), ("flat", "fractional"))

    @property
    def known(self) -> np.ndarray:
        """Which scales are known."""
        return self.per_column("kind")[self.num_initial :] == "known"

    @property
    def fractional(self) -> bool:
        return any(group.kind == "fractional" for group in self.groups)

    @cached_property
    def conjugate(self) -> bool:
        """Whether sigma can be integrated out together with the coefficients."""
        scaled = all(
            group.relative
            or group.kind == "fractional"
            or (group.kind == "flat" and group.columns.first < self.num_initial)
            for group in self.groups
        )
        return scaled and self.noise_kind in ("hierarchical", "inverse_gamma")

    @cached_property
    def clusters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.sign_clusters(with_scales=True)

    def sign_clusters(self, with_scales: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Label the states, the shocks and the scales by which must change sign together.

        Without `with_scales`, states are not tied together by sharing a scale.
        """
        sizes = (
            self.num_states,
            self.parts[-1].shocks.stop,
            self.parts[-1].start.stop,
            self.num_scales,
        )
        edges = np.cumsum((0, *sizes))
        links = np.zeros((edges[-1],) * 2, bool)
        for offset, spans in zip(edges, self.patterns[: 3 + with_scales], strict=False):
            for row, (first, stop) in enumerate(spans):
                links[row, offset + first : offset + stop] = True
        labels = connected_components(links, directed=False)[1]
        return labels[: self.num_states], labels[edges[1] : edges[2]], labels[edges[3] :]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A layout with its numbers."""

    layout: Layout = field(metadata={"static": True})
    response: Values
    """y, or the family's guess of the predictor, minus the offset; zero in gaps."""
    weights: Values
    steady_weights: Values
    """The weights before any volatility."""
    offset: Values
    data: Data
    """At sigma = 1, and with the shape's site at 1."""
    shape_prior: Any
    offsets: Values
    """With categories, those of all logits; otherwise None."""
    design: Values
    loadings: Values
    own_design: Values
    """The design and loadings of the components before the model multiplies them by anything."""
    own_loadings: Values
    gains: tuple[Values, ...]
    """What it multiplies each by."""
    recipes: tuple[dict[str, Values], ...]
    """The parameters of each component, if some of them are unknown."""
    unknown_priors: tuple[Any, ...]
    """A distribution for each `Unknown`."""
    settings: tuple[dict[str, Values], ...]
    """The hyperparameters of each component."""
    hyper_priors: tuple[Any, ...]
    dynamics: Dynamics
    scale_map: Sparse
    readout: Sparse
    """From the states to the part of them that sites store."""
    prior_mean: Values
    prior_scale: Values
    """For each coefficient, at sigma = 1."""
    df: Values
    probability: Values
    """For each block; 1 where it has no indicator."""
    fraction: Values
    pool_prior: Values
    """The two Beta parameters of each pool."""
    noise: NoisePrior
    count: Values
    """The number of observed values."""
    floor: Values
    """A sum of squares below which the residuals are rounding error; see `RESOLUTION`."""

    @property
    def certain(self) -> Values:
        """Which initial values are in every model, and not shrunken."""
        certain = (self.probability == 1) & (self.layout.per_block("kind") != "shrunk")
        return certain[self.layout.block_of[: self.layout.num_initial]]

    @property
    def volatility_settings(self) -> dict[str, Values]:
        return self.settings[[part.volatility for part in self.layout.parts].index(True)]

    def hyperparameters(self, group: Group) -> dict[str, Values]:
        """Those of a group's shrinkage prior."""
        prefix, own = f"{group.role}_", self.settings[group.part]
        return {k.removeprefix(prefix): v for k, v in own.items() if k.startswith(prefix)}

    def fit_certain(self) -> np.ndarray:
        """Least squares on the initial values that are in every model, in NumPy."""
        root = np.sqrt(self.weights)
        design = root[:, None] * self.design * self.certain
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1
        return np.linalg.lstsq(design / norms, root * self.response)[0] / norms


RESOLUTION = 1000
"""Residual sums of squares are differences, exact to a few units of rounding in the series' own
sum of squares. This many units are added to them, so that an exact fit has a proper posterior,
with sigma about 5e-7 times the standard deviation of the series in float64."""
