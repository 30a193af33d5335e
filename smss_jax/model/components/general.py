"""The general component: an initial value plus a signed scale times a non-centred process."""

import itertools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import apply_stack

from smss_jax._jax import Values, as_float, namespace
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.gaussian.recursion import run_states
from smss_jax.gaussian.spells import Spells
from smss_jax.model.components.matrices import (
    Matrices,
    build_matrices,
    check_shocks,
    empty_matrices,
    propagate,
    separate_shocks,
)
from smss_jax.model.components.plates import emit, platable
from smss_jax.model.distributions import CentredNormal, NonCentredProcess, rebuild_states
from smss_jax.model.priors.base import Prior
from smss_jax.model.priors.coefficients import (
    PriorLike,
    resolve_prior,
    sample_coefficients,
    sample_hyperparameters,
    sample_site,
)
from smss_jax.model.priors.events import EventPrior
from smss_jax.model.priors.outliers import OutlierPrior

Labels = Sequence[Hashable] | None


class Recipe(NamedTuple):
    """How some of a component's matrices follow from parameters that may be unknown."""

    build: Callable[..., dict[str, Values]]
    """It maps the length and the parameters to fields of `Matrices`, inside `compile_whole`."""
    parameters: dict[str, Values]


class Breaks(NamedTuple):
    """The events that a component may have. The first three fields have an entry for each kind."""

    kinds: tuple[str, ...]
    labels: tuple[Hashable, ...]
    """Which season, harmonic or regressor a kind changes; None if there is no choice."""
    cycles: tuple[float, ...]
    """The length of the seasonal cycle that a kind changes; or zero."""
    shapes: EventShapes
    prior: EventPrior
    waits: bool = True
    """Whether a pattern or a coefficient can change only once it has been seen."""
    slope_proof: int = 0
    """How many values a change of slope needs from its time on, by the end of the sample."""


class Outliers(NamedTuple):
    """The spells of a component of outliers, and their prior."""

    spell: str
    """Whether they are each a "value" or a "day"."""
    spells: Spells
    prior: OutlierPrior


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
    stores_innovations: bool = False
    """Whether the site of its states holds the innovations u_t instead."""
    view: Callable[[Hashable], tuple[Values, Values]] | None = None
    """It maps a state's label to the design and the loadings that give that state, centred."""
    breaks: Breaks | None = None
    written: bool = False
    """Whether it stands for the model's own normal sites, and so was not made by the model."""
    outliers: Outliers | None = None


DECLARATION = "smss_jax_component"
"""The type of the NumPyro message by which a component offers its `Definition`."""


def declare(definition: Definition) -> bool:
    """Offer a definition to the handlers. If one takes it, the component need compute nothing."""
    return apply_stack({"type": DECLARATION, "definition": definition, "value": False})["value"]


def length(name: str, n: int) -> int:
    """Return the length of a component, checked to be a positive integer."""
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


@platable("loadings", "design", "transition", "shocks", "shock_covariance", "start_covariance")
def component(
    name: str,
    n: int,
    loadings: Values,
    *,
    initial: PriorLike | dist.MultivariateNormal,
    scale: PriorLike,
    transition: Values | None = None,
    shocks: Values | None = None,
    shock_covariance: Values | None = None,
    separate_scales: bool = False,
    start_covariance: Values | None = None,
    design: Values | None = None,
    scale_map: Values | None = None,
    blocks: Labels = None,
    labels: Labels = None,
    scale_labels: Labels = None,
    seasonal: bool = False,
    effect: bool = False,
) -> Array:
    """Make a component from your own matrices. Its contribution at times 1 to `n` is:

        design_t' initial + sum over i of loadings_ti (scale_map scale)_i x_ti
        x_t = transition_t x_(t-1) + shocks_t u_t,    u_t ~ Normal(0, I)

    It makes the sites `name_initial`, `name_scale`, `name_states` and the deterministic `name`;
    `name_present` and `name_varies` under priors with a spike; and `name_start` (x_0) if that is
    random. `name_states` holds the part of x_t that the innovations reach, pinv(shocks) x_t; or
    u_t itself, under `separate_scales` or if `transition` or `shocks` changes over time.

    Args:
        name: The component's name.
        n: The length of the series.
        loadings: Shape (states,), or (n, states) if they change over time.
        initial: The prior of the initial values; None leaves them at zero. Under a
            `dist.MultivariateNormal` with the Cholesky factor L, the site holds them times L^-1.
        scale: The prior of the scales. None makes the component fixed, and a number or a site of
            your own is the scale itself.
        transition: (states, states), or (n, states, states). The default is the identity.
        shocks: B, which carries the innovations to the states, of shape (states, innovations) or
            (n, states, innovations) and of full column rank. The default is the identity.
        shock_covariance: A, in place of `shocks`: the states' noise has the variance theta A.
        separate_scales: Give each innovation its own scale, for the variance B diag(theta) B'. The
            filter then carries a copy of the states for each of them.
        start_covariance: The covariance of x_0, positive definite. By default x_0 is zero.
        design: (n, initial values). The default, loadings_t' transition_t ... transition_1, makes
            the initial values the states at time 0.
        scale_map: (states, scales). By default all states share one scale. Each scale has its
            own indicator.
        blocks: A label for each initial value; neighbours with the same label share an
            indicator. By default all share one.
        labels: Names of the initial values.
        scale_labels: Names of the scales.
        seasonal: Whether seasonal adjustment removes the component.
        effect: Whether `Result.effects` lists its initial values.

    Returns:
        Its contribution to the linear predictor at each time.

    Examples:
        >>> maybe = smss.SpikeSlab(0.1)
        >>> with numpyro.handlers.seed(rng_seed=0), numpyro.handlers.trace() as sites:
        ...     x = smss.component("x", 50, [1.0], transition=[[0.8]], initial=None, scale=maybe)
        >>> list(sites)
        ['x_varies', 'x_scale', 'x_states', 'x']
    """
    n = length(name, n)
    own = matrices = build_matrices(
        name,
        n,
        loadings,
        transition=transition,
        shocks=shocks,
        shock_covariance=shock_covariance,
        start=start_covariance,
        design=design,
        scale_map=scale_map,
    )
    if separate_scales:
        if not (scale_map is None and start_covariance is None and shock_covariance is None):
            raise ValueError(
                f"With separate_scales, '{name}' takes no scale_map, start_covariance or "
                "shock_covariance. Give `shocks`, and the start as the prior `initial`."
            )
        matrices = separate_shocks(own)
    stores_innovations = separate_scales or 3 in (own.transition.ndim, own.shocks.ndim)
    if shocks is not None:
        check_shocks(name, matrices, stores_innovations)
    if scale_labels is None and (scale_map is not None or separate_scales):
        scale_labels = range(matrices.scale_map.shape[1])
    basis = np.eye(own.design.shape[1])
    if isinstance(initial, dist.MultivariateNormal):
        if initial.shape() != basis.shape[:1]:
            raise ValueError(f"The prior of '{name}_initial' must have shape {basis.shape[:1]}.")
        basis, centre = as_float(initial.scale_tril), as_float(initial.loc)
        matrices = matrices._replace(design=matrices.design @ basis)
        initial = dist.Normal(namespace(basis, centre).linalg.solve(basis, centre), 1.0)

    def view(state: Hashable) -> tuple[Values, Values]:
        names = list(range(len(basis)) if labels is None else labels)
        if state not in names:
            raise ValueError(f"The states of '{name}' are {names}, not {state!r}.")
        rows = np.eye(len(basis))[np.full(n, names.index(state))]
        copies = matrices.loadings.shape[1] // len(basis)
        return propagate(rows, own.transition) @ basis, np.tile(rows, copies)

    return sample_component(
        name,
        matrices,
        initial,
        scale,
        {"present": blocks, "initial": labels, "scale": scale_labels},
        seasonal=seasonal,
        effect=effect,
        random_walk=all(x is None for x in (transition, shocks, shock_covariance))
        and not stores_innovations,
        stores_innovations=stores_innovations,
        view=view if design is None else None,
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
    stores_innovations: bool = False,
    view: Callable[[Hashable], tuple[Values, Values]] | None = None,
) -> Array:
    """Make a component's sites, and return its contribution to the linear predictor.

    Its scales form a vector if they have labels.
    """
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
        origin, stored = sample_path(name, n, matrices, stores_innovations)

    value: Values = None
    said = matrices, initial_prior, scale_prior, labels, seasonal, effect, recipe, settings
    if not declare(Definition(*said, stores_innovations=stores_innovations, view=view)):
        value = jnp.zeros(n)
        if count:
            value += matrices.design @ jnp.ravel(initial_values)
        if scales:
            states = jnp.reshape(stored, (n, -1))
            if not random_walk:
                rebuild = run_states if stores_innovations else rebuild_states
                states = rebuild(matrices.transition, matrices.shocks, origin, states)
            value += (states * matrices.loadings) @ (matrices.scale_map @ jnp.ravel(scale_values))
    return emit(name, value)


def _check_labels(name: str, labels: Labels, count: int) -> None:
    """Refuse labels that repeat, or whose number is not `count`."""
    if labels is not None and not len(set(labels)) == len(labels) == count:
        raise ValueError(f"'{name}' needs {count} different labels, but has {list(labels)}.")


def sample_path(
    name: str, n: int, matrices: Matrices, stores_innovations: bool = False
) -> tuple[Values, Values]:
    """Make the sites of a non-centred state process. Return its start and its stored states."""
    origin = np.zeros(matrices.transition.shape[-1])
    if matrices.start.size:
        origin = sample_site(name, "start", CentredNormal(matrices.start))
    count = matrices.shocks.shape[-1]
    shape = (n,) if count == 1 else (n, count)
    path = NonCentredProcess(matrices.transition, matrices.shocks, origin, shape)
    if stores_innovations:
        path = dist.Normal(np.zeros(shape), 1.0).to_event(len(shape))
    stored = sample_site(name, "states", path)
    # Under `Predictive`, draws of a fit to fewer times take the site's place.
    if (given := np.shape(stored)[-len(shape) :][:1]) not in ((), (n,)):
        raise ValueError(
            f"The draws of '{name}_states' cover {given[0]} times, but the model now has {n}. "
            "Predictive replays the fitted times; for later ones, use smss.fit(model, "
            "...).forecast(steps)."
        )
    return origin, stored
