"""Each observation given its past, with the states and the initial values integrated out."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import compile_whole
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.model.families.base import Data, Family
from smss_jax.ssm import StateSpace
from smss_jax.ssm.approximation import Moments, pseudo_observations
from smss_jax.ssm.densities import prior_variances, slab_uniforms
from smss_jax.ssm.likelihood import centred, linear
from smss_jax.ssm.parameters import at_parameters, current_data
from smss_jax.ssm.sites import with_sites
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call
from smss_jax.variates.uniforms import uniforms

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()


def _by_quadrature(
    family: Family, data: Data, model: LinearModel, offset: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Return the log density and the standardised error of data with a normal predictor.

    The Gauss-Hermite nodes are placed by the product of that normal and the pseudo-observation.
    """
    share = 1 / (1 + model.weights * variance)
    shift = (1 - share) * (offset + model.response - mean) / jnp.sqrt(variance)
    nodes = jnp.where(variance > 0, shift, 0) + jnp.sqrt(share) * _NODES[:, None]
    likelihood = jax.vmap(family.log_likelihood, (0, None))(mean + jnp.sqrt(variance) * nodes, data)
    logs = likelihood + (_NODES[:, None] ** 2 - nodes**2 + jnp.log(share)) / 2
    density = jax.nn.logsumexp(logs, 0, _NODE_WEIGHTS[:, None])
    density += family.log_normaliser(data) + family.log_constant(data)
    if family.link == "identity":
        return density, (data.values - mean) / jnp.sqrt(variance + data.size**2)
    eta = mean + jnp.sqrt(variance) * _NODES[:, None]
    given = family.distribution(eta, data.size, data.dispersion)
    expected = _NODE_WEIGHTS @ given.mean
    spread = _NODE_WEIGHTS @ (given.variance + (given.mean - expected) ** 2)
    return density, (data.values - expected) / jnp.sqrt(spread)


class AtDraw(NamedTuple):
    """A system at one draw, and the linear model of its states and initial values."""

    system: StateSpace
    data: Data
    model: LinearModel


def shared_by_draws(system: StateSpace, signal: np.ndarray | None) -> tuple:
    """Return what `model_at_draw` needs beside the draw. Normal data needs no `signal`."""
    around = None if signal is None else Moments(signal.mean((0, 1)), signal.var((0, 1)))
    return first_guess(system).params, (system, centred(system)[0]), around


def model_at_draw(call: Call | None, shared: tuple, key: Array, sites: dict[str, Array]) -> AtDraw:
    """Return the model at one draw of the sites. One with sites of its own is run from `call`."""
    first, system, around = shared
    moved = system[0]
    if call:
        moved = extract(moved.layout, call, {k: sites[k] for k in moved.layout.user_sites})
    params = with_sites(first, moved, sites)
    moved = at_parameters(moved, params)
    layout, count = moved.layout, moved.layout.num_initial
    (for_slabs,) = uniforms(key, slab_uniforms(layout, count))
    variances = prior_variances(for_slabs, params, moved, count)
    moved = moved if layout.user_sites else at_parameters(system[1], params)
    data = current_data(params, moved)
    working = pseudo_observations(moved, data, around) if layout.family.uniforms else None
    return AtDraw(moved, data, linear(params, moved, variances[:count], working))


def standardised(at_draw: AtDraw, errors: Array, variance: Array) -> tuple[Array, Array]:
    """Turn what `LinearModel.predict` returns into log densities and standardised errors."""
    system, data, model = at_draw
    if (family := system.layout.family).uniforms:
        mean = system.data.offset + model.response - errors
        both = _by_quadrature(family, data, model, system.data.offset, mean, variance)
    else:
        whole = variance + 1 / model.weights
        both = -(jnp.log(2 * np.pi * whole) + errors**2 / whole) / 2, errors / jnp.sqrt(whole)
    known = (system.data.weights > 0) & jnp.isfinite(variance)
    return jnp.where(known, both[0], jnp.nan), jnp.where(known, both[1], jnp.nan)


def _one_draw(
    call: Call | None, shared: tuple, key: Array, sites: dict[str, Array]
) -> tuple[Array, Array]:
    """Return the one-step log densities and standardised errors at one draw of the sites."""
    at_draw = model_at_draw(call, shared, key, sites)
    return standardised(at_draw, *compile_whole(LinearModel.predict)(at_draw.model))


_WITHOUT_CALL = partial(_one_draw, None)
"""One function object for all calls, so that they can share its compiled program."""


def one_step(
    traced: TracedModel, sites: Mapping[str, np.ndarray], signal: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the one-step log densities and standardised errors at each draw of the `sites`.

    `signal` holds draws of the predictor, at which the likelihood of the past is approximated.
    """
    system, count = traced.system, len(next(iter(sites.values())))
    if system.data.logits is not None:
        raise ValueError(
            "Categories have no one-step residuals. Compare their models by evidence()."
        )
    keys = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    with computing():
        shared = shared_by_draws(system, signal)
    return in_batches(
        partial(_one_draw, traced.call) if traced.user_sites else _WITHOUT_CALL,
        shared,
        lambda rows: (keys[rows], {name: values[rows] for name, values in sites.items()}),
        count,
    )
