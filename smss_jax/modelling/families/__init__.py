"""The distributions that an observed site may have. Each is one file and a line here."""

import numpyro.distributions as dist

from smss_jax.modelling.families.base import Family
from smss_jax.modelling.families.categories import Categorical, Multinomial
from smss_jax.modelling.families.gaussian import Gaussian
from smss_jax.modelling.families.logit import Logit
from smss_jax.modelling.families.negative_binomial import NegativeBinomial
from smss_jax.modelling.families.poisson import Poisson
from smss_jax.modelling.families.probit import Probit
from smss_jax.modelling.families.student_t import StudentT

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
    """Those that a distribution may belong to. They differ in their links."""
    return [family for family in FAMILIES if type(fn) in family.distributions]
