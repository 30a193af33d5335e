"""What the moves of a volatility share: its likelihood, and parameters that may be fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.unknowns import constrain_one, with_coordinates

PAIR = ("persistence", "scale")


class Residuals(NamedTuple):
    """The logs of the squared residuals, and the times at which they are observed."""

    logs: Array
    seen: Array

    def log_likelihood(self, h: Array) -> Array:
        """Return the normal log likelihood of each log variance h_t, but for a constant."""
        return jnp.where(self.seen, -(h + jnp.exp(self.logs - h)) / 2, 0)


def place_of(layout: Layout, key: str) -> int | None:
    """Return the position in `Layout.hypers` of a volatility's parameter, or None if fixed."""
    return layout.hyper_place(layout.volatility, key)  # type: ignore[arg-type]


def mean_prior(system: StateSpace) -> tuple[Array, Array]:
    """Return the prior mean and variance of the volatility's mean. A fixed one has variance 0."""
    if (place := place_of(system.layout, "mean")) is None:
        return system.volatility_settings["mean"], jnp.zeros(())
    return system.priors.hypers[place].loc, system.priors.hypers[place].scale ** 2


def with_free(params: Parameters, layout: Layout, key: str, free: Array) -> Parameters:
    """Set a volatility's parameter from its unconstrained value, unless it is fixed."""
    if (place := place_of(layout, key)) is None:
        return params
    where = [layout.hypers[place].coordinates.first]
    return params._replace(hypers=with_coordinates(params.hypers, where, free[None]))


def free_of(params: Parameters, layout: Layout, key: str) -> Array:
    """Return the unconstrained value of a volatility's parameter, or zero if it is fixed."""
    place = place_of(layout, key)
    return jnp.zeros(()) if place is None else params.hypers[layout.hypers[place].coordinates.first]


def value_of(system: StateSpace, key: str, free: Array) -> tuple[Array, Array]:
    """Return a volatility's parameter at an unconstrained value, and the log prior of that."""
    if (place := place_of(system.layout, key)) is None:
        return system.volatility_settings[key], jnp.zeros(())
    return constrain_one(system.priors.hypers[place], free)


def free_pair(params: Parameters, layout: Layout) -> Array:
    """Return the unconstrained persistence and scale as a vector."""
    return jnp.stack([free_of(params, layout, key) for key in PAIR])
