"""Exact zeros under volatility: values of the series, or the days of a closed market."""

import numpy as np
import numpyro.distributions as dist

from smss_jax.model.components.volatility import has_many_zeros

_CENTRED = 0.25
"""A mean within so many standard deviations of zero is as good as zero, as that of returns is."""

_LEAST_BOUND, _MOST_BOUND, _BOUND_TIMES_SHARE = 0.05, 2.0, 0.025
"""The largest change of the log variance in a step falls with the share of zeros. At the least, the
variance follows spells of some thirty values, and so cannot single out the zeros among them."""


def _are_closures(values: np.ndarray) -> bool:
    """Say whether the zeros are a spike at the centre of the rest, which they leave as it is."""
    rest = values[values != 0]
    if not rest.min(initial=0) < 0 < rest.max(initial=0):
        return False
    centred = abs(rest.mean()) < max(_CENTRED, 3 / np.sqrt(len(rest))) * rest.std()
    # In rounded readings, other values are about as common.
    ties = np.unique(rest, return_counts=True)[1].max() - 1
    return bool(centred and (values == 0).sum() > 2 * ties)


def scale_for_zeros(values: np.ndarray) -> dist.Distribution | None:
    """Return a prior of the volatility's scale under which true zeros can be values.

    It is None, for the usual prior, if the observed `values` have few zeros or none that are true.
    """
    if not has_many_zeros(values) or _are_closures(values):
        return None
    bound = np.clip(_BOUND_TIMES_SHARE / np.mean(values == 0), _LEAST_BOUND, _MOST_BOUND)
    return dist.Uniform(0.0, bound)
