"""The regressors of events: what a pulse, a level shift or the like adds at each time.

An event has a time tau and a kind k. Its effect at t >= tau, for a size of 1, is

    regressors[t, j] * decay[j]^(t - tau) * (1 + ramp[j] * (t - tau)),    j = source[tau, k]

A *candidate* is the number tau * kinds + k, or -1 for no event.
"""

from typing import NamedTuple

import numpy as np

from smss_jax._jax import Values, namespace


class EventShapes(NamedTuple):
    """The shapes of all events that may happen."""

    regressors: Values
    decay: Values
    ramp: Values
    """These three have a column or an entry for each j. A ramp is 0 or 1, and does not decay."""
    source: Values
    """The j of each time and kind. It changes with the time for a shift in that time's season."""

    @property
    def num_kinds(self) -> int:
        return self.source.shape[1]

    def profiles(self, candidates: Values, times: np.ndarray) -> tuple[Values, Values]:
        """Return each candidate's j, and on a last axis its regressor's factors at `times`."""
        xp = namespace(self, candidates)
        own = xp.ravel(self.source)[xp.maximum(candidates, 0)]
        decay, ramp = (xp.asarray(each)[own][..., None] for each in (self.decay, self.ramp))
        lags = (times - candidates[..., None] // self.num_kinds).astype(float)
        acting = (candidates[..., None] >= 0) & ((lags == 0) | (lags * decay > 0))
        fading = xp.exp(xp.log(xp.where(decay > 0, decay, 1)) * xp.maximum(lags, 0))
        return own, xp.where(acting, fading * (1 + ramp * lags), 0)

    def columns(self, candidates: Values) -> Values:
        """Return the effect of each candidate at every time, on a last axis."""
        own, profiles = self.profiles(candidates, np.arange(len(self.regressors)))
        return namespace(self, candidates).transpose(self.regressors)[own] * profiles
