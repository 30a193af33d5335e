"""The observed site as the engine sees it: one linear predictor, and the data that it explains."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax.arrays import Values, as_float, namespace
from smss_jax.model.families.base import Data, Family
from smss_jax.tracing.recording import Call, Record, record_model, unwrap

NEVER = -700.0
"""Stands for the log of a rate of zero."""


class Outcome(NamedTuple):
    """Which site is observed, and how. With categories there is one for each logit."""

    site: str
    family: Family
    category: int | None = None
    baseline: int | None = None
    """The category from whose logit the others are measured."""

    def predictors(self, record: Record) -> Values:
        """At every time, and for every category if there are any."""
        site = record.sites[self.site]
        eta = as_float(self.family.predictor(unwrap(site.fn).fn))
        zeros = np.zeros(len(site.value))
        if self.baseline is None:
            return eta + zeros
        return eta - eta[..., self.baseline, None] + zeros[:, None]

    def predictor(self, record: Record) -> Values:
        eta = self.predictors(record)
        return eta if self.category is None else eta[:, self.category]

    def observed(self, record: Record) -> Values:
        """The site's values, with NaN where they are masked."""
        site = record.sites[self.site]
        values, mask = as_float(site.value), unwrap(site.fn).mask
        xp = namespace(values, mask)
        return xp.where(mask, values.T, np.nan).T

    def raw_data(self, record: Record) -> Data:
        """For all categories, with NaN in gaps."""
        fn = unwrap(record.sites[self.site].fn).fn
        values, *rest = map(as_float, self.family.read(fn, self.observed(record)))
        return Data(values, *(each + np.zeros(len(values)) for each in rest))

    def data(self, record: Record, offset: Values) -> tuple[Data, Values]:
        """The data, harmless in gaps, and where it is seen. No trials or no exposure is a gap."""
        values, size, shape = self.raw_data(record)
        values = values if self.category is None else values[:, self.category]
        xp = namespace(values, size, shape, offset)
        seen = ~xp.isnan(values) & (size != 0)
        if self.family.link == "log":
            seen &= offset > NEVER
        return Data(
            xp.where(seen, values, 0), xp.where(seen, size, 1), xp.where(seen, shape, 1)
        ), seen


def linearise(
    call: Call, outcome: Outcome, values: Mapping[str, Values], names: Collection[str], n: int
) -> tuple[Values, dict[str, Values]]:
    """The predictor's offset, and the gain with which each component enters it at each time."""

    def predictor(contributions: dict[str, Values]) -> Values:
        return jnp.asarray(outcome.predictor(record_model(call, {**values, **contributions})))

    offset, pull_back = jax.vjp(predictor, {name: np.zeros(n) for name in names})
    gains = jax.tree.map(as_float, pull_back(np.ones(n, offset.dtype))[0])
    offset = as_float(offset)
    if outcome.family.link != "log":
        return offset, gains
    xp, never = namespace(offset, gains), offset == -np.inf
    return xp.where(never, NEVER, offset), {k: xp.where(never, 0, v) for k, v in gains.items()}
