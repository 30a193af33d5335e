"""The distributions that an observed site may have. Each is one file and a line here."""

import numpyro.distributions as dist

from smss_jax.model.families.base import Family
from smss_jax.model.families.categories import Categorical, Multinomial
from smss_jax.model.families.gaussian import Gaussian
from smss_jax.model.families.logit import Logit
from smss_jax.model.families.negative_binomial import NegativeBinomial
from smss_jax.model.families.poisson import Poisson
from smss_jax.model.families.probit import Probit
from smss_jax.model.families.student_t import StudentT

FAMILIES: tuple[Family, ...] = (
    Gaussian(),
    StudentT(),
    Poisson(),
    NegativeBinomial(),
    Logit(),
    Probit(),
    Categorical(),
    Multinomial(),
)


def families_of(fn: dist.Distribution) -> list[Family]:
    """Return the families that a distribution may belong to, which differ in their links."""
    return [family for family in FAMILIES if type(fn) in family.distributions]
