"""Components that return to zero: autoregressions and a damped cycle.

They start from their stationary distribution and have no initial value, so `name_varies` says
whether they exist at all.
"""

import numbers
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from smss_jax._jax import Values, as_float, is_traced, namespace
from smss_jax.model.components.general import Recipe, length, sample_component
from smss_jax.model.components.matrices import Matrices
from smss_jax.model.components.plates import platable
from smss_jax.model.parameters import Parameter, parameter
from smss_jax.model.priors.coefficients import PriorLike


def _autoregression(n: int, partial: Values) -> dict[str, Values]:
    """Return an autoregression's transition and start, from its partial autocorrelations.

    The Durbin-Levinson recursion gives the coefficients and a root of the stationary covariance.
    """
    xp, order = namespace(partial), len(partial)
    unit = np.eye(order)
    variances = [1 / (1 - partial[-1] ** 2)]
    for lag in reversed(range(order - 1)):
        variances.insert(0, variances[0] / (1 - partial[lag] ** 2))
    rows: list[Values] = []
    coefficients = partial[:0]
    for lag in range(order):
        expected = sum(coefficients[back] * rows[-1 - back] for back in range(lag))
        rows.append(expected + xp.sqrt(variances[lag]) * unit[lag])
        coefficients = xp.append(coefficients - partial[lag] * coefficients[::-1], partial[lag])
    return {"transition": xp.vstack([coefficients, unit[:-1]]), "start": xp.stack(rows)}


def _partial_autocorrelations(coefficients: Values) -> Values:
    """Return an autoregression's partial autocorrelations, by Durbin-Levinson in reverse."""
    partial: list[Values] = []
    with np.errstate(all="ignore"):
        while len(coefficients):
            rest, last = coefficients[:-1], coefficients[-1]
            partial.insert(0, last)
            coefficients = (rest + last * rest[::-1]) / (1 - last**2)
    return namespace(partial).stack(partial)


def _sample(name: str, n: int, scale: PriorLike, shocks: int | None, **given: Any) -> Array:
    """Make a component whose first state is observed and whose first `shocks` get innovations."""
    recipe = given.pop("recipe", None)
    fields = recipe.build(n, **recipe.parameters) if recipe else given
    unit = np.eye(len(fields["transition"]))
    matrices = Matrices(
        design=np.zeros((n, 0)),
        loadings=np.broadcast_to(unit[0], (n, len(unit))),
        shocks=unit[:, :shocks],
        scale_map=np.ones((len(unit), 1)),
        **fields,
    )
    return sample_component(name, matrices, None, scale, {}, recipe=recipe)


@platable("coefficients")
def autoregressive(
    name: str,
    n: int,
    *,
    scale: PriorLike,
    order: int | None = None,
    coefficients: Values | None = None,
    stationary: bool = True,
) -> Array:
    """Model an autoregression: `scale` times x_t = phi_1 x_(t-1) + ... + phi_p x_(t-p) + u_t.

    Args:
        name: The component's name.
        n: The length of the series.
        scale: The prior of the innovations' standard deviation.
        order: p, for unknown coefficients (default 1). Their partial autocorrelations, the site
            `name_partial`, are uniform on (-1, 1), which spans all stationary processes. The
            deterministic site `name_coefficients` holds phi.
        coefficients: phi itself, fixed or a site of your own.
        stationary: False starts the path at zero, and allows any given coefficients.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     path = smss.autoregressive("ar", 50, order=2, scale=smss.SpikeSlab(0.1))
        >>> path.shape, sites["ar_coefficients"]["value"].shape
        ((50,), (2,))
    """
    n = length(name, n)
    if coefficients is None:
        order = 1 if order is None else order
        if not (isinstance(order, numbers.Integral) and 0 < order < n and stationary):
            raise ValueError(
                f"For unknown coefficients, '{name}' must be stationary with an order from 1 to "
                f"{n - 1}, not {order!r}."
            )
        partial = parameter(name, "partial", dist.Uniform(-np.ones(order), 1.0), -1, 1, ndim=1)
        phi = _autoregression(n, partial)["transition"][0]
        numpyro.deterministic(f"{name}_coefficients", phi)
        return _sample(name, n, scale, 1, recipe=Recipe(_autoregression, {"partial": partial}))

    phi = namespace(coefficients).atleast_1d(as_float(coefficients))
    if phi.ndim != 1 or not len(phi) or order not in (None, len(phi)):
        raise ValueError(f"'{name}' needs one coefficient for each lag, but has shape {phi.shape}.")
    if not stationary:
        transition = namespace(phi).vstack([phi, np.eye(len(phi))[:-1]])
        return _sample(name, n, scale, 1, transition=transition, start=np.zeros((len(phi), 0)))
    partial = _partial_autocorrelations(phi)
    if not is_traced(partial) and not np.all(np.abs(partial) < 1):
        raise ValueError(
            f"The coefficients of '{name}', {phi}, are not stationary. Pass stationary=False to "
            "start the path at zero."
        )
    return _sample(name, n, scale, 1, **_autoregression(n, partial))


def _first_order(n: int, damping: Values) -> dict[str, Values]:
    """Return the transition and the start of an autoregression of order 1."""
    return _autoregression(n, namespace(damping).reshape(damping, 1))


@platable("damping")
def stationary(name: str, n: int, *, scale: PriorLike, damping: Parameter | None = None) -> Array:
    """Model swings about the level that pass, such as a cold spell or a wave of influenza.

    It is an autoregression of order 1 whose coefficient is positive.

    Args:
        name: The component's name.
        n: The length of the series.
        scale: The prior of the innovations' standard deviation.
        damping: The share of a swing that is left after one step, or a distribution for the site
            `name_damping`. The default is uniform on (0.3, 1). Shorter swings pass for noise.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     swings = smss.stationary("swings", 50, scale=smss.SpikeSlab(0.1))
        >>> list(sites)[:3]
        ['swings_damping', 'swings_varies', 'swings_scale']
    """
    damping = dist.Uniform(0.3, 1.0) if damping is None else damping
    if isinstance(damping, numbers.Real) and damping == 1:
        raise ValueError(f"The damping of '{name}' must be below 1. For 1, use smss.level.")
    recipe = Recipe(_first_order, {"damping": parameter(name, "damping", damping, 0, 1)})
    return _sample(name, length(name, n), scale, None, recipe=recipe)


def _rotation(n: int, period: Values, damping: Values) -> dict[str, Values]:
    """Return the transition of a damped cycle, and a root of its stationary covariance."""
    xp, angle = namespace(period, damping), 2 * np.pi / period
    turn = xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])
    return {"transition": damping * turn, "start": np.eye(2) / xp.sqrt(1 - damping**2)}


@platable("period", "damping")
def cycle(
    name: str, n: int, period: Parameter, *, scale: PriorLike, damping: Parameter | None = None
) -> Array:
    """Model a damped stochastic cycle (Harvey 1989): two states that rotate and shrink.

    Args:
        name: The component's name.
        n: The length of the series.
        period: Its length in time steps, from 2 up. A distribution makes it the unknown site
            `name_period`.
        scale: The prior of the innovations' standard deviation.
        damping: Below 1, or a distribution for the site `name_damping`. The default is uniform.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     path = smss.cycle("cycle", 50, period=dist.Uniform(6, 48), scale=0.1)
        >>> list(sites)[:2]
        ['cycle_period', 'cycle_damping']
    """
    damping = dist.Uniform(0.0, 1.0) if damping is None else damping
    if isinstance(damping, numbers.Real) and damping == 1:
        raise ValueError(f"The damping of '{name}' must be below 1. For 1, use smss.harmonics.")
    parameters = {
        "period": parameter(name, "period", period, 2, np.inf),
        "damping": parameter(name, "damping", damping, 0, 1),
    }
    return _sample(name, length(name, n), scale, None, recipe=Recipe(_rotation, parameters))
