"""Parameters of a component's dynamics or priors, which may be fixed or unknown."""

from typing import TypeAlias

import numpy as np
import numpyro
import numpyro.distributions as dist

from smss_jax._jax import Values, as_float, is_traced

PARAMETER = "smss_parameter"
"""The key in a site's `infer` that says which parameter of the next component it is."""

START_VARIANCE = "start_variance"

Parameter: TypeAlias = Values | dist.Distribution
"""A value, which may be a site of the user's own, or the prior of an unknown one."""


def parameter(
    name: str,
    key: str,
    given: Parameter,
    low: float,
    high: float,
    ndim: int = 0,
    strict: bool = False,
) -> Values:
    """Return a parameter, checked to lie in [low, high]. A prior makes it the site `name_key`."""
    if not isinstance(given, dist.Distribution):
        value = as_float(given)
        within = (low < value) & (value < high) if strict else (low <= value) & (value <= high)
        if value.ndim != ndim or not (is_traced(value) or np.all(within)):
            raise ValueError(
                f"The {key} of '{name}' must lie between {low} and {high}, not {given}."
            )
        return value
    support = getattr(given.support, "base_constraint", given.support)
    bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    inside = is_traced(bounds) or (np.all(bounds[0] >= low) and np.all(bounds[1] <= high))
    if len(given.shape()) != ndim or support.is_discrete or not inside:
        raise ValueError(
            f"The prior of '{name}_{key}' must be continuous, with all its mass between {low} and "
            f"{high}, such as a dist.Uniform."
        )
    infer = {PARAMETER: key, "event_dims": [f"{name}_{key}_dim"][:ndim]}
    return numpyro.sample(f"{name}_{key}", given.to_event(len(given.batch_shape)), infer=infer)
