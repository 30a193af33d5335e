"""Independent noise in the predictor of a family whose mean would otherwise fix its variance."""

from functools import partial

import numpy as np

from smss_jax.model.components.general import component
from smss_jax.specification.observations import Likelihood
from smss_jax.specification.search_terms import Term

_WIDTH = 0.5
"""The slab of its standard deviation. Log odds seldom vary by more from one time to the next."""


def white_noise(name: str, n: int, width: float = 1.0) -> Term:
    """Return the term of a path whose `n` values are independent."""
    make = partial(component, n=n, loadings=[1.0], transition=[[0.0]], initial=None)
    return Term(name, make, ("scale",), width)


def overdispersion_terms(likelihood: Likelihood, wanted: bool) -> list[Term]:
    """Return the term `overdispersion` if it is wanted, or refuse a family that cannot show it."""
    if wanted not in (False, True):
        raise ValueError(f"overdispersion must be True or False, not {wanted!r}.")
    if not wanted:
        return []
    family = likelihood.family.names[0]
    several_trials = family == "binomial" and np.nanmax(likelihood.size) > 1
    if not (several_trials or family in ("poisson", "multinomial")):
        raise ValueError(
            "overdispersion needs family 'poisson', 'multinomial', or 'binomial' with several "
            "trials. The others have a noise of their own, or cannot show one."
        )
    return [white_noise("overdispersion", len(likelihood.series.values), _WIDTH)]
