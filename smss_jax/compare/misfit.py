"""What a model's one-step errors say of things that it leaves out: events, and more regressors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smss_jax._jax import Values, compile_whole, namespace, special
from smss_jax._jax.batches import in_batches
from smss_jax._jax.devices import computing
from smss_jax._jax.order import seen_quantile
from smss_jax.compare.one_step import model_at_draw, shared_by_draws, standardised
from smss_jax.gaussian.event_scores import score_events
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.regression import add_prior, eliminate
from smss_jax.model.priors.events import SIZE_DF, EventPrior
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.likelihood import measured_from
from smss_jax.ssm.padding import padded_system, resized
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import Call

_BATCH = 8

_MOST_DRAWS, _WORK = 24, 2e8
"""Fewer draws are taken where the length times the square of the filter's width is large."""

_MULTIPLES = SIZE_DF / np.array([0.11, 0.58, 1.42, 2.37, 3.66, 6.25])
_MULTIPLE_WEIGHTS = np.array([0.04, 0.16, 0.2, 0.2, 0.2, 0.2])
"""The latent variance of a Student t size at six quantiles, and the probability around each."""


SIGN_OF_EVENTS = 0.4
"""The odds of an event from which `auto` searches for breaks. Their estimate varies with the seed
by a factor of two, so at even odds the seed would decide whether a likely event is found."""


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


def _keys(count: int) -> np.ndarray:
    """Return the keys of the latent variances at so many draws."""
    return np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)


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
    keys = _keys(count)
    with computing():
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


def draws_to_check(layout: Layout) -> int:
    """Return at how many draws a model is checked."""
    work = layout.length * (layout.num_states + layout.num_initial + 8) ** 2
    return int(np.clip(_WORK / work, 4, _MOST_DRAWS))


def without_last_runs(system: StateSpace, sites: Mapping[str, Values]) -> dict[str, Values]:
    """Return some draws without any run of outliers that ends the series and has one sign.

    Two or more such values may be a level shift, of which the outliers would leave no sign.
    """
    xp, sites = namespace(dict(sites), system), dict(sites)
    for part in (part for part in system.layout.outliers if part.spell == "value"):
        effects = sites[site := OutlierSites.of(part.name).effects]
        seen = xp.pad(system.seen, (0, effects.shape[1]))[: effects.shape[1]]
        for sign in (-1, 1):
            others_after = xp.cumsum((seen & (sign * effects <= 0))[:, ::-1], 1)[:, ::-1]
            run = seen & (others_after == 0)
            effects = xp.where(run & (run.sum(1, keepdims=True) > 1), 0, effects)
        sites[site] = effects
    return sites


def with_fixed_trends(system: StateSpace, sites: Mapping[str, Values]) -> dict[str, Values]:
    """Return some draws, followed by copies of the first third in which the trend is fixed."""
    xp = namespace(dict(sites))
    fixed = {name: values[: max(len(values) // 3, 1)] for name, values in sites.items()}
    for part in system.layout.parts:
        if part.scale and part.scale.indicator and not part.seasonal:
            held = (system.priors.probability[part.scale.blocks.at] == 1).any()
            fixed |= {name: fixed[name] * held for name in (part.scale.site, part.scale.indicator)}
    return {name: xp.concatenate([sites[name], fixed[name]]) for name in sites}


def likeliest_event(
    system: StateSpace, figures: Misfit, count: int, prior: EventPrior
) -> tuple[Values, Values, Values]:
    """Return the odds of one event, at the likeliest few neighbouring times, against none.

    Its time and kind follow. The `figures` are those of `count` draws `with_fixed_trends`, and the
    odds are the mean over the draws. But a varying trend may have taken the place of a break, so
    that no draw has the fixed one that goes with it. The copies add those models, against the best
    likelihood of the draws, which understates them.
    """
    xp, logsumexp = namespace(figures), special(figures).logsumexp
    variances = _MULTIPLES[:, None, None] * xp.tile(prior.scales**2, len(prior.log_rates))
    growth = 1 + variances * figures.information.clip(0)
    gains, volumes = variances * figures.score**2 / growth / 2, figures.log_volume
    if system.layout.noise and not system.layout.family.uniforms:
        # An event lowers sigma too, so each model counts at the multiple of it that fits best.
        half, squares = system.data.num_observed / 2, figures.gram[:, -1, -1:].clip(1e-300)
        gains = -half * xp.log((1 - 2 * gains / squares).clip(1e-16))
        volumes = volumes + squares[:, 0] / 2 - half * xp.log(squares[:, 0])
    odds = logsumexp(gains - xp.log(growth) / 2, 0, _MULTIPLE_WEIGHTS[:, None, None])
    # A copy is set against the draw that it was made from, since the two share their sigma.
    relative = volumes[count:] - volumes[: len(volumes) - count]
    copies = seen_quantile(xp.where(relative != 0, odds[count:].T + relative, np.nan))[:, 0]
    mean = logsumexp(odds[:count], 0) - np.log(count)
    odds = xp.logaddexp(mean, xp.where(relative.any(), copies, -np.inf))
    odds = odds.reshape(prior.log_rates.shape) + prior.log_rates
    if system.layout.has_outlying_values:
        # The first of the usual kinds is the pulse, which a search beside outliers leaves out.
        odds = xp.where(np.arange(odds.shape[1]) == 0, -np.inf, odds)
    none, weights = xp.exp(-(top := xp.maximum(odds.max(), 0))), xp.exp(odds - top).sum(1)
    time, kind = divmod(odds.argmax(), odds.shape[1])
    near = weights @ (abs(np.arange(len(weights)) - time) <= 2)
    # Several events may each be sure, so the rest counts against this one only up to its own odds.
    against = none + xp.minimum(weights.sum() - near, none)
    return near / xp.maximum(against, 1e-300), time, kind


def traced_has_events(
    system: StateSpace,
    start: Parameters,
    sites: Mapping[str, Array],
    events: tuple[EventShapes, EventPrior],
    over_draws: Callable,
) -> Array:
    """Say in compiled code whether draws of a normal model show a sign of these `events`.

    `start` are the parameters of any draw, and `over_draws` maps as `lax.map` does.
    """
    count, sites = (
        len(next(iter(sites.values()))),
        with_fixed_trends(system, without_last_runs(system, sites)),
    )
    at_draws = start, (system, measured_from(system, start.coefficients)), None
    shared = at_draws, np.zeros((system.layout.length, 0)), events[0]
    keys = _keys(len(next(iter(sites.values()))))
    figures = over_draws(lambda row: _own_draw(shared, *row), (keys, sites))
    return likeliest_event(system, figures, count, events[1])[0] > SIGN_OF_EVENTS
