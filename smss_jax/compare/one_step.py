"""Each observation given its past, with the states and the initial values integrated out."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax.batches import in_batches
from smss_jax._jax.loops import compile_whole
from smss_jax.gaussian.marginal import Linear
from smss_jax.kernels.approximation import Moments
from smss_jax.kernels.chain import at_chain, current_data, linear
from smss_jax.kernels.starting import first_chain
from smss_jax.model.families.base import Data, Family
from smss_jax.ssm.conjugate import prior_variances, slab_uniforms
from smss_jax.ssm.likelihood import centred, pseudo_observations
from smss_jax.ssm.sites import at_draw
from smss_jax.tracing.reader import Reading
from smss_jax.tracing.recording import Call
from smss_jax.variates.uniforms import uniforms

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()


def _by_quadrature(
    family: Family, data: Data, model: Linear, offset: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """The true likelihood under a normal predictor, at nodes placed by their normal product."""
    share = 1 / (1 + model.weights * variance)
    shift = (1 - share) * (offset + model.response - mean) / jnp.sqrt(variance)
    nodes = jnp.where(variance > 0, shift, 0) + jnp.sqrt(share) * _NODES[:, None]
    likelihood = jax.vmap(family.log_likelihood, (0, None))(mean + jnp.sqrt(variance) * nodes, data)
    logs = likelihood + (_NODES[:, None] ** 2 - nodes**2 + jnp.log(share)) / 2
    density = jax.nn.logsumexp(logs, 0, _NODE_WEIGHTS[:, None])
    density += family.log_normaliser(data) + family.log_constant(data)
    if family.link == "identity":
        return density, (data.values - mean) / jnp.sqrt(variance + data.size**2)
    given = family.distribution(mean + jnp.sqrt(variance) * _NODES[:, None], data.size, data.shape)
    expected = _NODE_WEIGHTS @ given.mean
    spread = _NODE_WEIGHTS @ (given.variance + (given.mean - expected) ** 2)
    return density, (data.values - expected) / jnp.sqrt(spread)


def _one_draw(
    call: Call | None, shared: tuple, key: Array, sites: dict[str, Array]
) -> tuple[Array, Array]:
    first, problem, around = shared
    chain, moved = at_draw(first, problem[0], call, sites)
    layout, count = moved.layout, moved.layout.num_initial
    variances = prior_variances(uniforms(key, slab_uniforms(layout, count))[0], chain, moved, count)
    moved = moved if layout.foreign else at_chain(problem[1], chain)
    data, family = current_data(chain, moved), layout.family
    working = pseudo_observations(moved, data, around) if family.uniforms else None
    model = linear(chain, moved, variances[:count], working)
    errors, variance = compile_whole(Linear.predict)(model)
    if family.uniforms:
        mean = moved.offset + model.response - errors
        both = _by_quadrature(family, data, model, moved.offset, mean, variance)
    else:
        whole = variance + 1 / model.weights
        both = -(jnp.log(2 * np.pi * whole) + errors**2 / whole) / 2, errors / jnp.sqrt(whole)
    known = (moved.weights > 0) & jnp.isfinite(variance)
    return jnp.where(known, both[0], jnp.nan), jnp.where(known, both[1], jnp.nan)


_WITHOUT_CALL = partial(_one_draw, None)


def one_step(
    reading: Reading, call: Call, sites: Mapping[str, np.ndarray], signal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log densities and the standardised errors at each draw of the `sites`.

    `signal` holds draws of the predictor, at which the likelihood of the past is approximated.
    """
    problem, count = reading.problems[0], len(next(iter(sites.values())))
    if problem.offsets is not None:
        raise ValueError(
            "Categories have no one-step residuals. Compare their models by evidence()."
        )
    keys = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    around = Moments(signal.mean((0, 1)), signal.var((0, 1)))
    with jax.enable_x64(True):
        shared = first_chain(problem, 0), (problem, centred(problem)[0]), around
    return in_batches(
        partial(_one_draw, call) if reading.foreign else _WITHOUT_CALL,
        shared,
        lambda rows: (keys[rows], {name: values[rows] for name, values in sites.items()}),
        count,
    )
