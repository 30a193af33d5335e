"""A state space system: its data, its matrices and its priors.

    y_t = offset_t + design_t' initial + sum_i loadings_ti (scale_map scale)_i x_ti + e_t
    e_t ~ Normal(0, sigma^2 / weights_t)

Outliers and breaks are part of the offset, for all steps but their own.

Other families have the same linear predictor, and take this form given auxiliary variables. A
model with several linear predictors, such as the logits of categories, has a system for each.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, dot, namespace
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Sparse
from smss_jax.gaussian.spells import Spells
from smss_jax.model.families.base import Data
from smss_jax.model.priors.base import ColumnPriors, PriorLaw
from smss_jax.model.priors.coefficients import hyperparameters_of
from smss_jax.model.priors.noise import NoisePrior
from smss_jax.model.priors.outliers import OutlierPrior
from smss_jax.ssm.layout import Group, Layout

RESOLUTION = 1000
"""Residual sums of squares are differences, exact to a few units of rounding in the series' own
sum of squares. This many units are added to them, so that an exact fit has a proper posterior,
with sigma about 5e-7 times the standard deviation of the series in float64."""


class SeriesData(NamedTuple):
    """One observed series, as normal observations of the linear predictor."""

    response: Values
    """It is y, or the family's guess of the predictor, minus the offset; and zero in gaps."""
    weights: Values
    steady_weights: Values
    """The weights before any volatility."""
    offset: Values
    observed: Data
    """The values as the family reads them, with sigma and the dispersion's site at 1."""
    logits: Values
    """With categories, the offsets of all logits; otherwise None."""
    num_observed: Values
    floor: Values
    """A sum of squares below which the residuals are rounding error; see `RESOLUTION`."""
    events: Values = None
    """The effect of the events that the offset holds at present; None in a model without breaks."""
    counts: Values = None
    """With categories, the counts of them all; otherwise None."""
    outliers: Values = None
    """The effect of the outliers that the offset holds at present; None in a model without any."""


class SystemMatrices(NamedTuple):
    """The matrices of all components together."""

    design: Values
    loadings: Values
    own_design: Values
    """The design and loadings of the components before the model multiplies them by anything."""
    own_loadings: Values
    gains: tuple[Values, ...]
    """What the model multiplies each component by."""
    recipes: tuple[dict[str, Values], ...]
    """The parameters of each component's dynamics, if some of them are unknown."""
    dynamics: Dynamics
    scale_map: Sparse
    readout: Sparse
    """It maps the states to the part of them that sites store."""
    events: Any = None
    """The `EventShapes` of any breaks, times what the model multiplies them by."""
    own_events: Values = None
    """Their regressors before that."""
    outliers: tuple[Spells, ...] = ()
    """Those of each component of outliers."""

    def scaled(self, scales: Array) -> Array:
        """Return the loadings of the states at these scales."""
        return self.loadings * self.scale_map.times(scales)


class Priors(NamedTuple):
    """The numbers of all priors. Their laws are in the layout."""

    mean: Values
    scale: Values
    """The mean and the scale have an entry for each coefficient, at sigma = 1."""
    df: Values
    probability: Values
    """These two have an entry for each block. The probability is 1 where it has no indicator."""
    fraction: Values
    pools: Values
    """The two Beta parameters of each inclusion rate."""
    noise: NoisePrior
    dispersion: Any
    unknowns: tuple[Any, ...]
    """A distribution for each unknown parameter of the dynamics."""
    hypers: tuple[Any, ...]
    """A distribution for each unknown hyperparameter."""
    settings: tuple[dict[str, Values], ...]
    """The values of each component's hyperparameters."""
    events: Any = None
    """The `EventPrior` of any breaks."""
    arbitrary: tuple[Any, ...] = ()
    """The distribution of each group of scales whose prior is arbitrary."""
    outliers: tuple[OutlierPrior, ...] = ()
    """That of each component of outliers."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StateSpace:
    """A layout with its numbers."""

    layout: Layout = field(metadata={"static": True})
    data: SeriesData
    matrices: SystemMatrices
    priors: Priors

    def with_data(self, **changes: Any) -> "StateSpace":
        """Return the system with some fields of its data replaced."""
        return replace(self, data=self.data._replace(**changes))

    def with_matrices(self, **changes: Any) -> "StateSpace":
        """Return the system with some of its matrices replaced."""
        return replace(self, matrices=self.matrices._replace(**changes))

    def with_priors(self, **changes: Any) -> "StateSpace":
        """Return the system with some numbers of its priors replaced."""
        return replace(self, priors=self.priors._replace(**changes))

    @property
    def seen(self) -> Values:
        """Which times are observed."""
        return self.data.weights > 0

    @property
    def certain(self) -> Values:
        """Which initial values are in every model, and not shrunken."""
        shrunken = self.layout.traits.shrinks | self.layout.traits.falls
        certain = (self.priors.probability == 1)[self.layout.block_of] & ~shrunken
        return certain[: self.layout.num_initial]

    @property
    def volatility_settings(self) -> dict[str, Values]:
        """The mean, the persistence and the scale of the volatility."""
        return self.priors.settings[[part.volatility for part in self.layout.parts].index(True)]

    @property
    def outlier_gains(self) -> list[Values]:
        """What the model multiplies each component of outliers by."""
        pairs = zip(self.layout.parts, self.matrices.gains, strict=True)
        return [gain for part, gain in pairs if part.spell]

    def residuals(self, initial: Array) -> Array:
        """Return the response less the effect of these initial values."""
        return self.data.response - dot(initial, self.matrices.design.T)

    def priors_of(self, columns: np.ndarray) -> ColumnPriors:
        """Gather the numbers of the priors of some coefficients."""
        priors, groups = self.priors, self.layout.groups
        # The hyperparameters of a falling prior have gone into its scale.
        each = [
            (
                {} if g.traits.falls else hyperparameters_of(priors.settings[g.part], g.role),
                g.columns,
            )
            for g in groups
        ]
        spread = {
            key: jnp.concatenate([own.get(key, 1.0) * jnp.ones(at.size) for own, at in each])
            for key in sorted({key for own, _ in each for key in own})
        }
        df, hypers = priors.df[self.layout.block_of[columns]], spread.items()
        return ColumnPriors(priors.scale[columns], df, {k: v[columns] for k, v in hypers})

    def by_law(self, columns: np.ndarray, ask: Callable[[PriorLaw, ColumnPriors], Any]) -> Any:
        """Ask each law about some coefficients, and keep for each its own law's answer."""
        laws, own = self.layout.per_column("law")[columns], self.priors_of(columns)
        found = ask(laws[0] if len(laws) else PriorLaw(), own)
        for law in list(dict.fromkeys(laws))[1:]:
            found = jax.tree.map(partial(jnp.where, laws == law), ask(law, own), found)
        return found

    @property
    def arbitrary_priors(self) -> list[tuple[Group, Any]]:
        """Each group of scales whose prior is arbitrary, with its distribution."""
        groups = (group for group in self.layout.groups if group.traits.arbitrary)
        return list(zip(groups, self.priors.arbitrary, strict=True))

    def fit_certain(self) -> np.ndarray:
        """Return the least squares fit of the initial values that are in every model."""
        xp = namespace(self)
        root = xp.sqrt(self.data.weights)
        design = root[:, None] * self.matrices.design * self.certain
        if not design.size:
            return np.zeros(0)
        norms = xp.linalg.norm(design, axis=0)
        norms = xp.where(norms == 0, 1, norms)
        return xp.linalg.lstsq(design / norms, root * self.data.response)[0] / norms
