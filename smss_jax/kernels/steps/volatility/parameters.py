"""What the moves of a volatility share: its likelihood, and parameters that may be fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smss_jax.gaussian.filtering import Dynamics, scalar_dynamics
from smss_jax.kernels.chain import Chain
from smss_jax.ssm.system import Layout, Problem
from smss_jax.ssm.unknowns import constrain_one, with_coordinates

PAIR = ("persistence", "scale")


class Residuals(NamedTuple):
    """The logs of their squares, where they are seen."""

    logs: Array
    seen: Array

    def log_likelihood(self, h: Array) -> Array:
        return jnp.where(self.seen, -(h + jnp.exp(self.logs - h)) / 2, 0)


def place_of(layout: Layout, key: str) -> int | None:
    return layout.hyper_place(layout.volatility, key)  # type: ignore[arg-type]


def autoregression(persistence: Array) -> Dynamics:
    return scalar_dynamics(persistence, jnp.ones(()), (1 - persistence**2) ** -0.5)


def mean_prior(problem: Problem) -> tuple[Array, Array]:
    """Its mean and variance."""
    if (place := place_of(problem.layout, "mean")) is None:
        return problem.volatility_settings["mean"], jnp.zeros(())
    return problem.hyper_priors[place].loc, problem.hyper_priors[place].scale ** 2


def with_free(chain: Chain, layout: Layout, key: str, free: Array) -> Chain:
    """A chain at a new unconstrained value of a parameter, unless that is fixed."""
    if (place := place_of(layout, key)) is None:
        return chain
    where = [layout.hypers[place].coordinates.first]
    return chain._replace(hypers=with_coordinates(chain.hypers, where, free[None]))


def free_of(chain: Chain, layout: Layout, key: str) -> Array:
    place = place_of(layout, key)
    return jnp.zeros(()) if place is None else chain.hypers[layout.hypers[place].coordinates.first]


def value_of(problem: Problem, key: str, free: Array) -> tuple[Array, Array]:
    """A parameter, and the log prior of its unconstrained form."""
    if (place := place_of(problem.layout, key)) is None:
        return problem.volatility_settings[key], jnp.zeros(())
    return constrain_one(problem.hyper_priors[place], free)


def free_pair(chain: Chain, layout: Layout) -> Array:
    return jnp.stack([free_of(chain, layout, key) for key in PAIR])
