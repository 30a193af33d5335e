"""The prior by which the events of several series are likelier to fall together.

Each series has its own events, with its own sizes. Beside that, each time and kind has a small
chance of being a *common* event, which strikes at least two series, and a share of them that is
uniform on (0, 1). Summing that out multiplies the series' own priors by `log_factors` at each
candidate, which depends only on how many of them have an event there.
"""

import numpy as np
from scipy.special import betaln

from smss_jax._jax import Values, namespace


def log_common_odds(count: Values, size: int, log_rates: Values) -> Values:
    """Return the log odds that an event which `count` of `size` series have is a common one.

    `log_rates` are the candidates' `typical_rates`. A common event is as likely as one series' own.
    """
    xp, counts = namespace(count, log_rates), np.arange(size + 2)
    shares = betaln(1 + counts, 1 + np.maximum(size - counts, 0))
    shares = xp.asarray(np.where(counts > 1, shares, -np.inf))
    return shares[count] - (count - 1) * log_rates


def log_factors(count: Values, size: int, log_rates: Values) -> Values:
    """Return the log of the factor by which the common events change the prior, by candidate."""
    return namespace(count, log_rates).logaddexp(0, log_common_odds(count, size, log_rates))


def typical_rates(log_rates: Values) -> Values:
    """Return each candidate's log rate, averaged over the series (the first axis) that allow it."""
    xp = namespace(log_rates)
    possible = xp.isfinite(log_rates)
    return (xp.where(possible, log_rates, 0).sum(0) / xp.maximum(possible.sum(0), 1)).ravel()
