"""The unknown loading of a series on a component that it shares with others."""

import numpy as np
from jax import Array

from smss_jax._jax import Values, as_float
from smss_jax.model.components.general import component
from smss_jax.model.components.plates import platable
from smss_jax.model.priors.coefficients import PriorLike


@platable("common")
def loading(name: str, common: Values, *, initial: PriorLike) -> Array:
    """Multiply a shared component by an unknown loading, which may be zero or shrunken.

    Inside a `plate` each series has a loading of its own. Only the product is identified, so the
    shared component needs a known scale, such as 1. Results give its path and its loadings the sign
    at which the loadings are mostly positive.

    Args:
        name: The component's name. The loading is the site `name_initial`, and `name_present` says
            whether it is in the model.
        common: The path of one shared component, or a sum or average of it over recent times.
        initial: The prior of the loading, as for the initial value of any component.

    Returns:
        The loading times `common`.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     trend = smss.level("trend", 50, initial=None, scale=1.0)
        ...     own = smss.loading("loading", trend, initial=smss.SpikeSlab(1.0))
        >>> list(sites)[-3:]
        ['loading_present', 'loading_initial', 'loading']
    """
    if np.ndim(common) != 1 or initial is None:
        raise ValueError(
            f"'{name}' needs one path with a value for each time, and a prior for its loading; it "
            f"has the shape {np.shape(common)} and the prior {initial}."
        )
    return component(name, len(common), as_float(common)[:, None], initial=initial, scale=None)
