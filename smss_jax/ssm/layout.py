"""All that is known of a state space system at compile time: its sizes, patterns and laws.

The *coefficients* are all initial values followed by all scales. A *block* is a run of
coefficients that share an indicator and, under a Student t slab, a variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from smss_jax._jax import Values
from smss_jax._jax.cached import cached_property
from smss_jax.gaussian.sparse import Spans
from smss_jax.model.distributions import Shape
from smss_jax.model.families.base import Family
from smss_jax.model.priors.base import PriorLaw, Traits
from smss_jax.model.priors.events import event_sites
from smss_jax.model.priors.noise import NoiseLaw


class Outcome(NamedTuple):
    """Which site is observed, and how. With categories there is one for each logit."""

    site: str
    family: Family
    category: int | None = None
    baseline: int | None = None
    """The category from whose logit the others are measured."""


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
    law: PriorLaw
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

    @property
    def traits(self) -> Traits:
        return self.law.traits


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
    stores_innovations: bool
    """Whether `states_site` holds the innovations instead of the states."""
    event_kinds: tuple[str, ...] = ()
    """The kinds of its events, if it is a component of breaks."""
    written: bool = False
    """Whether it stands for the model's own normal sites. Its own sites are not shown."""
    effect: bool = False
    """Whether its initial values are effects, such as those of holidays."""
    spell: str | None = None
    """In a component of outliers, whether it is a "value" or a "day" that may be unusual."""

    @property
    def event_sites(self) -> tuple[str, str, str]:
        """The sites of the number of its events, of their times and kinds, and of their sizes."""
        return event_sites(self.name)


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
    across_block: Spans
    """The transition across a block of the batched filter. Much of a dummy pattern's cancels."""


@dataclass(frozen=True)
class Layout:
    """All that is known of a model at compile time. Equal layouts share compiled code."""

    outcome: Outcome
    length: int
    parts: tuple[Part, ...]
    patterns: Patterns
    noise: str | None
    noise_law: NoiseLaw
    dispersion: tuple[str, float] | None
    """The site, and the power of it, to which the family's dispersion is proportional."""
    pools: tuple[str, ...]
    """The Beta sites that are inclusion probabilities."""
    unknowns: tuple[Unknown, ...]
    """The unknown parameters of the dynamics, which the collapsed move draws."""
    hypers: tuple[Unknown, ...]
    """The unknown hyperparameters, which have steps of their own."""
    user_sites: tuple[str, ...]
    """The model's own latent sites, on which the numbers of the system depend."""

    @property
    def observed(self) -> str:
        return self.outcome.site

    @property
    def family(self) -> Family:
        return self.outcome.family

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """All initial values and then all scales, by component: the order of the coefficients."""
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

    @property
    def breaks(self) -> Part | None:
        return next((part for part in self.parts if part.event_kinds), None)

    @property
    def outliers(self) -> tuple[Part, ...]:
        return tuple(part for part in self.parts if part.spell)

    @property
    def has_outlying_values(self) -> bool:
        """Whether single values may be outliers, so that breaks need no pulses."""
        return any(part.spell == "value" for part in self.parts)

    @property
    def written(self) -> Part | None:
        return next((part for part in self.parts if part.written), None)

    def hyper_place(self, owner: Group | Part, key: str) -> int | None:
        """Return the position in `hypers` of a hyperparameter, or None if it is fixed."""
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
        """Return an attribute of the groups, repeated for their blocks."""
        return np.array([getattr(g, attribute) for g in self.groups for _ in g.sizes])

    def per_column(self, attribute: str) -> np.ndarray:
        """Return an attribute of the groups, repeated for their coefficients."""
        return self.per_block(attribute)[self.block_of]

    @cached_property
    def searched(self) -> np.ndarray:
        """Which blocks have an indicator."""
        return self.per_block("indicator").astype(bool)

    @cached_property
    def pool_of(self) -> np.ndarray:
        """For each block, the position in `pools` of its inclusion probability, or -1."""
        return np.array([pool for group in self.groups for pool in group.pools], int)

    @cached_property
    def traits(self) -> Traits:
        """The traits of the priors, each with an entry for every coefficient."""
        rows = [group.traits for group in self.groups for _ in range(group.columns.size)]
        return Traits(*np.array(rows, bool).reshape(-1, len(Traits._fields)).T)

    @property
    def known(self) -> np.ndarray:
        """Which scales are known."""
        return self.traits.known[self.num_initial :]

    @property
    def fractional(self) -> bool:
        return bool(self.traits.fractional.any())

    @cached_property
    def conjugate(self) -> bool:
        """Whether sigma can be integrated out together with the coefficients."""
        scaled = all(
            g.relative or g.traits.fractional or (g.traits.improper and g.role == "initial")
            for g in self.groups
        )
        return scaled and bool(self.noise) and self.noise_law.conjugate

    @cached_property
    def clusters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `sign_clusters` in which states that share a scale belong together."""
        return self.sign_clusters(with_scales=True)

    def sign_clusters(self, with_scales: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Label the states, the innovations and the scales by which must change sign together.

        Without `with_scales`, states are not tied together by sharing a scale.
        """
        last = self.parts[-1]
        sizes = self.num_states, last.shocks.stop, last.start.stop, self.num_scales
        edges = np.cumsum((0, *sizes))
        links = np.zeros((edges[-1],) * 2, bool)
        for offset, spans in zip(edges, self.patterns[: 3 + with_scales], strict=False):
            for row, (first, stop) in enumerate(spans):
                links[row, offset + first : offset + stop] = True
        labels = connected_components(links, directed=False)[1]
        return labels[: self.num_states], labels[edges[1] : edges[2]], labels[edges[3] :]
