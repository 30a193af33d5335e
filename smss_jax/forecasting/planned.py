"""The effect on a forecast of events whose sizes the user gives."""

import numpy as np
from scipy.special import logit, ndtri

from smss_jax.posterior.draws import Observations
from smss_jax.posterior.natural import INVERSE_LINKS
from smss_jax.specification.planned import Planned

_LINKS = {"log": np.log, "logit": logit, "probit": ndtri}

_NEXT_TO_NOTHING = 1e-12
"""A rate or a probability that an event would take out of its range stops this far inside."""


def with_planned(
    eta: np.ndarray, planned: Planned | None, times: np.ndarray, observed: Observations
) -> np.ndarray:
    """Return the predictor at these `times`, on its last axis, after the events that are planned.

    They act in the series' units, whatever scale was fitted, or on a probability.
    """
    if planned is None:
        return eta
    factor, shift = planned.factor[times], planned.shift[times]
    link, transform = observed.link, observed.transform
    if link != "identity":
        moved = INVERSE_LINKS[link](eta) * factor + shift
        most = np.inf if link == "log" else 1 - _NEXT_TO_NOTHING
        changed = _LINKS[link](moved.clip(_NEXT_TO_NOTHING, most))
    elif transform.curved:
        usual = transform.inverse(eta)
        changed = transform.of(np.maximum(usual * factor + shift, _NEXT_TO_NOTHING * usual))
    else:
        changed = eta * factor + shift
    return np.where((factor != 1) | (shift != 0), changed, eta)
