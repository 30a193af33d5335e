"""The evidence of each of some settings of a model's indicators, in batches of one program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from smss_jax._jax.batches import in_batches
from smss_jax.compare import importance
from smss_jax.compare.integrand import against_earlier, draws_paths, first_moments, log_integrand
from smss_jax.ssm.coordinates import constrained, first_point, in_use
from smss_jax.ssm.likelihood import centred
from smss_jax.ssm.starting import first_guess
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.hiding import hide_future
from smss_jax.tracing.outcome import read_raw_data
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call, record_model

_FIRST_FITS = 8
"""Newton steps that bring the approximations near the posterior before any draw counts."""


def _plain(shared: tuple, key: Array, included: tuple, points: tuple, moments: tuple) -> tuple:
    """Evaluate `log_integrand` for a model that has no sites of its own."""
    all_params, systems, counts = shared
    return log_integrand(key, all_params, systems, counts, included, points[0], moments)


def _with_user_sites(
    call: Call, shared: tuple, key: Array, included: tuple, points: tuple, moments: tuple
) -> tuple:
    """Evaluate `log_integrand` with the model run again at a draw of its own sites."""
    (all_params, systems, counts), values, density = shared, dict[str, Array](), jnp.zeros(())
    for name in systems[0].layout.user_sites:
        # A prior, and even its support, may depend on the sites before it.
        values[name], own = constrained(record_model(call, values).sites[name].fn, points[1][name])
        density += own
    moved = against_earlier(tuple(extract(p.layout, call, values) for p in systems))
    estimate, paths = log_integrand(key, all_params, moved, counts, included, points[0], moments)
    return density + estimate, paths


def _first_user_sites(traced: TracedModel) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the prior medians and interquartile ranges of the model's own sites, unconstrained."""
    centres, spreads = {}, {}
    for name in traced.user_sites:
        prior = traced.record.sites[name].fn
        free = biject_to(prior.support).inv(prior.sample(jax.random.key(0), (99,)))
        draws = np.reshape(free, (99, -1))
        low, centres[name], high = np.quantile(draws.clip(-1e100, 1e100), [0.25, 0.5, 0.75], axis=0)
        spreads[name] = high - low
    return centres, spreads


def _flat(tree: Any) -> np.ndarray:
    """Concatenate the leaves of a tree into one vector."""
    return np.concatenate(jax.tree.leaves(tree))


def model_evidences(
    traced: TracedModel,
    models: np.ndarray,
    time: int,
    num_draws: int,
    rng: np.random.Generator,
    progress: Callable[[int], Any],
) -> list[importance.Estimate]:
    """Estimate the evidence of the data before `time`, for each row of blocks in `models`."""
    layouts, systems = traced.layouts, traced.before(time)
    guesses = tuple(map(first_guess, systems))
    all_params = tuple(each.params for each in guesses)
    call = hide_future(traced.call, traced.layout.observed, time)
    function: Callable = partial(_with_user_sites, call) if traced.user_sites else _plain
    systems = against_earlier(tuple(centred(system)[0] for system in systems))
    counts = np.nan_to_num(read_raw_data(layouts[0].outcome, traced.record).values)
    shared = jax.device_put((all_params, systems, counts))
    ends = np.cumsum([len(each.block_sizes) for each in layouts])
    included = tuple(np.split(models, ends[:-1], axis=1))

    user_sites, user_spreads = _first_user_sites(traced)
    points = tuple(map(first_point, guesses, layouts))
    spreads = jax.tree.map(lambda x: np.full(len(x), 1.5), points)
    leaves, tree = jax.tree.flatten((points, user_sites))
    edges = np.cumsum([len(leaf) for leaf in leaves])[:-1]
    always = {name: np.ones(len(value), bool) for name, value in user_sites.items()}
    used = np.array(
        [_flat((tuple(map(in_use, layouts, row)), always)) for row in zip(*included, strict=True)]
    )
    moments = tuple(map(first_moments, guesses, systems))
    moments = jax.tree.map(lambda x: np.tile(x, (len(models), 1)), moments)

    def evaluate(which: np.ndarray, coordinates: np.ndarray, part: int) -> Any:
        """Return the log integrand (`part` 0) or the paths (1), with the axes (model, draw)."""
        rows = np.repeat(which, coordinates.shape[1])
        flat = coordinates.reshape(len(rows), coordinates.shape[2])
        keys = rng.integers(2**32, size=(len(rows), 2), dtype=np.uint32)

        def inputs(at: np.ndarray) -> tuple:
            own = jax.tree.map(lambda x: x[rows[at]], (included, moments))
            point = jax.tree.unflatten(tree, np.split(flat[at], edges, axis=1))
            return keys[at], own[0], point, own[1]

        found = in_batches(function, shared, inputs, len(rows), lambda outcome: outcome[part])
        progress(len(rows))
        return jax.tree.map(lambda x: x.reshape(*coordinates.shape[:2], *x.shape[1:]), found)

    def learn(which: np.ndarray, coordinates: np.ndarray, steps: int = 2) -> None:
        for _ in range(steps * draws_paths(layouts[0])):
            for own, paths in zip(moments, evaluate(which, coordinates, 1), strict=True):
                for mean, variance, drawn in zip(*own, paths, strict=True):
                    fine = np.isfinite(drawn).all(1)
                    mean[which] = np.where(fine, drawn.mean(1), mean[which])
                    variance[which] = np.where(fine, drawn.var(1), variance[which])

    start = _flat((points, user_sites)), _flat((spreads, user_spreads))
    learn(np.arange(len(models)), np.tile(start[0], (len(models), 25, 1)), _FIRST_FITS)
    return importance.integrate(partial(evaluate, part=0), learn, start, used, num_draws, rng)
