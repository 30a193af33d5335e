"""The components of the basic structural model (Fruehwirth-Schnatter and Wagner 2010)."""

import numbers
from typing import Literal

import numpy as np
from jax import Array

from smss_jax.modelling.arrays import Values, namespace
from smss_jax.modelling.component import Recipe, component, length, sample_component
from smss_jax.modelling.matrices import Matrices
from smss_jax.modelling.parameters import Parameter, parameter
from smss_jax.modelling.priors import PriorLike


def level(name: str, n: int, *, initial: PriorLike, scale: PriorLike) -> Array:
    """A level that follows a random walk: mu_0 + sqrt(theta_1) mu~_t, equations (6) and (8).

    >>> smss.level("level", 100, initial=smss.Flat(), scale=maybe)
    """
    return component(name, n, [1.0], initial=initial, scale=scale)


def _damped_slope(n: int, damping: Values) -> dict[str, Values]:
    xp, time = namespace(damping), np.arange(1.0, n + 1)
    below = xp.where(damping < 1, damping, 0)
    design = xp.where(damping < 1, (1 - below**time) / (1 - below), time)
    transition = np.array([[0.0, 0.0], [1.0, 1.0]]) + damping * np.array([[1.0, 0.0], [0.0, 0.0]])
    return {"design": design[:, None], "transition": transition}


def slope(
    name: str, n: int, *, initial: PriorLike, scale: PriorLike, damping: Parameter = 1.0
) -> Array:
    """The trend that a random-walk slope adds up to: t a_0 + sqrt(theta_2) A~_t, equation (7).

    Time counts from 1, where the path A~ is zero. `name_states` is the slope's own path a~.

    Args:
        damping: Below 1, the slope decays to zero: a_t = damping a_(t-1) + shock. A
            distribution on [0, 1] makes it the unknown site `name_damping`.

    >>> smss.slope("slope", 100, initial=maybe, scale=maybe, damping=dist.Uniform(0.8, 1))
    """
    n = length(name, n)
    recipe = Recipe(_damped_slope, {"damping": parameter(name, "damping", damping, 0, 1)})
    matrices = Matrices(
        loadings=np.broadcast_to([0.0, 1.0], (n, 2)),
        shocks=np.array([[1.0], [0.0]]),
        start=np.zeros((2, 0)),
        scale_map=np.ones((2, 1)),
        **recipe.build(n, **recipe.parameters),
    )
    return sample_component(name, matrices, initial, scale, {}, recipe=recipe)


def seasonal(name: str, n: int, period: int, *, initial: PriorLike, scale: PriorLike) -> Array:
    """A dummy seasonal pattern, equations (31) and (32).

    The initial values are the effects of seasons 2 to `period`, where season 1 is that of the
    first observation and has minus their sum.

    >>> smss.seasonal("seasonal", 100, period=4, initial=maybe, scale=maybe)
    """
    if not (isinstance(period, numbers.Real) and period >= 2 and period % 1 == 0):
        raise ValueError(
            f"The period of '{name}' must be a whole number from 2 up, not {period}. For other "
            "periods use smss.harmonics."
        )
    period = int(period)
    if length(name, n) < period:
        raise ValueError(
            f"The series is too short for '{name}': {n} values do not cover one period of "
            f"{period}. Give more data or drop the component."
        )
    free = np.eye(period - 1)
    return component(
        name,
        n,
        free[0],
        initial=initial,
        scale=scale,
        transition=np.vstack([-np.ones(period - 1), free[:-1]]),
        shocks=free[:, :1],
        design=np.vstack([-np.ones(period - 1), free])[np.arange(n) % period],
        labels=range(2, period + 1),
        seasonal=True,
    )


def intervention(
    name: str,
    n: int,
    at: int,
    *,
    initial: PriorLike,
    scale: PriorLike = None,
    kind: Literal["level", "pulse", "slope"] = "level",
) -> Array:
    """The effect of an event at position `at`, counting from 0 (section 4.1).

    Args:
        initial: The prior of its size.
        kind: "level" is a lasting shift, "pulse" touches that time alone, and "slope" grows by
            its size at each step from then on.

    >>> smss.intervention("law", 192, at=169, initial=maybe)
    """
    first = int(kind == "level")
    if not (isinstance(at, numbers.Integral) and first <= at < length(name, n)):
        raise ValueError(
            f"The intervention '{name}' is at {at!r}, outside the sample. Give a position from "
            f"{first} to {n - 1}, counting from 0."
        )
    since = np.arange(n) - at
    shapes = {"level": since >= 0, "pulse": since == 0, "slope": np.maximum(since + 1, 0)}
    if kind not in shapes:
        raise ValueError(f"The kind of '{name}' must be one of {list(shapes)}, not {kind!r}.")
    return component(name, n, shapes[kind][:, None], initial=initial, scale=scale, effect=True)
