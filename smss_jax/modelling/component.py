"""The general component: an initial value plus a signed scale times a standard path."""

import itertools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextvars import ContextVar
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import apply_stack

from smss_jax.modelling.arrays import Values
from smss_jax.modelling.distributions import StandardPath, rebuild_states
from smss_jax.modelling.matrices import Matrices, build_matrices, empty_matrices
from smss_jax.modelling.priors import (
    TIME,
    Prior,
    PriorLike,
    resolve_prior,
    sample_coefficients,
    sample_hyperparameters,
    sample_site,
)

Labels = Sequence[Hashable] | None


class Recipe(NamedTuple):
    """How some of a component's matrices follow from parameters that may be unknown."""

    build: Callable[..., dict[str, Values]]
    """From the length and the parameters to fields of `Matrices`. It must suit `compile_whole`."""
    parameters: dict[str, Values]


class Definition(NamedTuple):
    """All that a model says of a component."""

    matrices: Matrices
    initial: Prior | None = None
    scale: Prior | None = None
    labels: Mapping[str, Labels] = {}
    """The labels along the axis of its sites, by role."""
    seasonal: bool = False
    effect: bool = False
    recipe: Recipe | None = None
    settings: Mapping[str, Values] = {}
    """Its hyperparameters. Those that are sites have steps of their own."""
    volatility: bool = False
    """Whether it is the noise's standard deviation, and no part of the predictor."""


listener: ContextVar[Callable[[Definition], None] | None] = ContextVar("listener", default=None)
"""Set while a model is being read. Components then declare themselves and compute nothing."""


def length(name: str, n: int) -> int:
    """Check the length of a component."""
    try:
        n = operator.index(n)
    except TypeError:
        raise TypeError(
            f"'{name}' needs the length of the series as a plain integer, not {type(n).__name__}. "
            "With jit_model_args=True, take it from an array's shape."
        ) from None
    if n < 1:
        raise ValueError(f"'{name}' has length {n}: the series is empty. Give it some data.")
    return n


def component(
    name: str,
    n: int,
    loadings: Values,
    *,
    initial: PriorLike,
    scale: PriorLike,
    transition: Values | None = None,
    shocks: Values | None = None,
    start_covariance: Values | None = None,
    design: Values | None = None,
    scale_map: Values | None = None,
    blocks: Labels = None,
    labels: Labels = None,
    scale_labels: Labels = None,
    seasonal: bool = False,
    effect: bool = False,
) -> Array:
    """A component made from your own matrices. Returns its contribution at times 1 to `n`:

        design_t' initial + sum over i of loadings_ti (scale_map scale)_i x_ti
        x_t = transition x_(t-1) + shocks u_t,    u_t ~ Normal(0, I)

    It makes the sites `name_initial`, `name_scale`, `name_states` and the deterministic `name`;
    `name_present` and `name_varies` under priors with a spike; and `name_start` (x_0) if that is
    random. `name_states` holds the part of x_t that the shocks reach, pinv(shocks) x_t.

    Args:
        name: The component's name.
        n: The length of the series.
        loadings: Shape (states,), or (n, states) if they change over time.
        initial: The prior of the initial values; None leaves them at zero.
        scale: The prior of the signed scales; None makes the component fixed.
        transition: (states, states). The default is the identity.
        shocks: (states, shocks), of full column rank. The default is the identity.
        start_covariance: The covariance of x_0, positive definite. By default x_0 is zero.
        design: (n, initial values). The default, loadings_t' transition^t, makes the initial
            values the states at time 0.
        scale_map: (states, scales). By default all states share one scale. Each scale has its
            own indicator.
        blocks: A label for each initial value; neighbours with the same label share an
            indicator. By default all share one.
        labels: Names of the initial values.
        scale_labels: Names of the scales.
        seasonal: Whether seasonal adjustment removes the component.
        effect: Whether `Result.effects` lists its initial values.

    >>> smss.component("ar", 100, [1.0], transition=[[0.8]], initial=None, scale=maybe)
    """
    n = length(name, n)
    matrices = build_matrices(
        name, n, loadings, transition, shocks, start_covariance, design, scale_map
    )
    if scale_labels is None and scale_map is not None:
        scale_labels = range(matrices.scale_map.shape[1])
    return sample_component(
        name,
        matrices,
        initial,
        scale,
        {"present": blocks, "initial": labels, "scale": scale_labels},
        seasonal=seasonal,
        effect=effect,
        random_walk=transition is None and shocks is None,
    )


def sample_component(
    name: str,
    matrices: Matrices,
    initial: PriorLike,
    scale: PriorLike,
    labels: Mapping[str, Labels],
    *,
    seasonal: bool = False,
    effect: bool = False,
    random_walk: bool = False,
    recipe: Recipe | None = None,
    settings: Mapping[str, Values] | None = None,
) -> Array:
    """Make a component's sites. Its scales form a vector if they have labels."""
    n = len(matrices.loadings)
    if initial is None:
        matrices = matrices._replace(design=np.zeros((n, 0)))
    if scale is None:
        matrices = empty_matrices(matrices.design)
    count, scales = matrices.design.shape[1], matrices.scale_map.shape[1]
    initial_prior = scale_prior = None
    settings = dict(settings or {})
    labels = {**labels, "varies": labels.get("scale")}
    if count:
        sizes = None
        if (blocks := labels.get("present")) is not None:
            runs = [(label, len(list(run))) for label, run in itertools.groupby(blocks)]
            if len(blocks) != count or len(dict(runs)) != len(runs):
                raise ValueError(
                    f"'{name}' needs a block for each of its {count} initial values, with equal "
                    f"ones side by side, but has {list(blocks)}."
                )
            labels["present"], sizes = zip(*runs, strict=True)
        _check_labels(name, labels.get("initial"), count)
        shape = (count,) if count > 1 or sizes else ()
        initial_prior = resolve_prior(initial, f"{name}_initial", shape, sizes)
        settings |= sample_hyperparameters(name, "initial", initial_prior)
        initial_values = sample_coefficients(name, "initial", initial_prior, settings)
    if scales:
        _check_labels(name, labels.get("scale"), scales)
        shape, sizes = ((), None) if labels.get("scale") is None else ((scales,), (1,) * scales)
        scale_prior = resolve_prior(scale, f"{name}_scale", shape, sizes)
        settings |= sample_hyperparameters(name, "scale", scale_prior)
        scale_values = sample_coefficients(name, "scale", scale_prior, settings)
        origin, stored = sample_path(name, n, matrices)

    value: Values = None
    if (declare := listener.get()) is not None:
        declare(
            Definition(
                matrices, initial_prior, scale_prior, labels, seasonal, effect, recipe, settings
            )
        )
    else:
        value = jnp.zeros(n)
        if count:
            value += matrices.design @ jnp.ravel(initial_values)
        if scales:
            states = jnp.reshape(stored, (n, -1))
            if not random_walk:
                states = rebuild_states(matrices.transition, matrices.shocks, origin, states)
            value += (states * matrices.loadings) @ (matrices.scale_map @ jnp.ravel(scale_values))
    return emit(name, value)


def emit(name: str, value: Values) -> Array:
    """`numpyro.deterministic`, which has no way to name an axis."""
    message = {"type": "deterministic", "name": name, "value": value, "cond_indep_stack": []}
    return apply_stack({**message, "infer": {"event_dims": [TIME]}})["value"]


def _check_labels(name: str, labels: Labels, count: int) -> None:
    if labels is not None and not len(set(labels)) == len(labels) == count:
        raise ValueError(f"'{name}' needs {count} different labels, but has {list(labels)}.")


def sample_path(name: str, n: int, matrices: Matrices) -> tuple[Values, Values]:
    """Make the sites of a standard path. Returns its start and its stored states."""
    origin = np.zeros(len(matrices.transition))
    if matrices.start.size:
        normal = dist.MultivariateNormal(origin, scale_tril=matrices.start)
        origin = sample_site(name, "start", normal)
    count = matrices.shocks.shape[1]
    shape = (n,) if count == 1 else (n, count)
    path = StandardPath(matrices.transition, matrices.shocks, origin, shape)
    return origin, sample_site(name, "states", path)
