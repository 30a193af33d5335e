"""What a model's one-step errors say of things that it leaves out: events, and more regressors."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole
from smss_jax._jax.batches import in_batches
from smss_jax.compare.one_step import model_at_draw, shared_by_draws, standardised
from smss_jax.gaussian.event_scores import score_events
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.regression import add_prior, eliminate
from smss_jax.ssm.padding import padded_system, resized
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call

_BATCH = 8


class Misfit(NamedTuple):
    """The figures of each draw, along the first axis."""

    residuals: Values
    """The standardised one-step errors, which are NaN where there is none."""
    log_volume: Values
    score: Values
    information: Values
    """These three are those of `Scores`, for a model with no further event."""
    gram: Values
    """The Gram matrix of the further regressors and the response, given the model's regressors."""


@compile_whole
def _filtered(model: LinearModel, further: Array, shapes: EventShapes) -> tuple:
    """Return the one-step errors and variances, and the other fields of a `Misfit`, by one pass."""
    count, width = len(model.mean), further.shape[1]
    wide = model._replace(design=jnp.hstack([model.design, further])).filter()
    own = np.append(np.arange(count), count + width)
    filtered = wide._replace(errors=wide.errors[:, own], gram=wide.gram[own][:, own])
    prior = (jnp.pad(each, (0, width)) for each in (model.mean, model.precision * model.active))
    gram = eliminate(add_prior(wide.gram, *prior), count, model.active).rest
    return *model.predict(filtered), *score_events(model, shapes, 1, filtered)[1][:3], gram


def _one_draw(call: Call | None, shared: tuple, key: Array, sites: dict[str, Array]) -> Misfit:
    """Return the figures at one draw of the sites."""
    at_draw = model_at_draw(call, shared[0], key, sites)
    errors, variances, *rest = _filtered(at_draw.model, *shared[1:])
    return Misfit(standardised(at_draw, errors, variances)[1], *rest)


def _own_draw(shared: tuple, key: Array, sites: dict[str, Array]) -> Misfit:
    """As `_one_draw` for a model without sites of its own, whose program can be kept on disk."""
    return _one_draw(None, shared, key, sites)


def misfit(
    traced: TracedModel,
    sites: Mapping[str, np.ndarray],
    signal: np.ndarray | None,
    further: np.ndarray,
    shapes: EventShapes,
) -> Misfit:
    """Return the figures at each draw of the `sites`, for events of these shapes.

    `signal` holds draws of the predictor, at which a likelihood that is not normal is approximated.
    """
    system, length, kinds = traced.system, traced.layout.length, shapes.num_kinds
    steady = all(each is None for each in system.matrices.dynamics.by_time)
    if steady and not (traced.user_sites or system.layout.volatility):
        # Series of most lengths then share one program.
        system = padded_system(system)
    longer = partial(resized, length=system.layout.length)
    signal = None if signal is None else longer(np.concatenate(signal).T).T[None]
    shapes = shapes._replace(regressors=longer(shapes.regressors), source=longer(shapes.source))
    count = len(next(iter(sites.values())))
    keys = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    with jax.enable_x64(True):
        shared = jax.device_put((shared_by_draws(system, signal), longer(further), shapes))
    found = in_batches(
        partial(_one_draw, traced.call) if traced.user_sites else _own_draw,
        shared,
        lambda rows: (keys[rows], {name: values[rows] for name, values in sites.items()}),
        count,
        batch=_BATCH,
    )
    score, information = (each[:, : length * kinds] for each in found[2:4])
    return found._replace(
        residuals=found.residuals[:, :length], score=score, information=information
    )
