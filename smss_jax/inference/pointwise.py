"""The draws that ArviZ gets beside the posterior: the pointwise likelihood, and the prior."""

import numpy as np

from smss_jax.compare.leave_one_out import leave_one_out
from smss_jax.inference.labelling import padded
from smss_jax.inference.model import Model
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.inference_data import Pointwise
from smss_jax.posterior.predictive import in_sample
from smss_jax.tracing.recording import TRACING_LOCK

_MOST_WORK = 2e10
"""About the operations of the smoother for all draws. It takes some ten seconds."""

_FEWEST_DRAWS = 1000


def _stride(model: Model, draws: Draws) -> int:
    """Return how far apart the draws are at which the likelihood is evaluated."""
    layout, (chains, count) = model.traced.layout, draws.sample_shape
    work = 4 * layout.length * (layout.num_states + layout.num_initial) ** 2
    kept = chains * count // draws.path_stride
    return draws.path_stride * max(min(int(kept * work / _MOST_WORK), kept // _FEWEST_DRAWS), 1)


def _integrated(model: Model, draws: Draws, stride: int) -> np.ndarray:
    """Return the log densities with the states integrated out, at every `stride`-th draw."""
    traced, (volatility, uniforms) = (
        model.traced,
        (draws.volatility, draws.observed.family.uniforms),
    )
    known = (
        k for k in draws.parameters if k not in (*traced.record.normal, *traced.record.imputed)
    )
    sites = {name: draws.parameters[name][:, ::stride] for name in known}
    if volatility:
        name = f"{volatility}_states"
        sites[name] = draws.states.values[name][:, :: stride // draws.states.stride]
    sites = sites or {"": np.zeros(draws.sample_shape)[:, ::stride]}
    flat = padded({name: np.concatenate(values) for name, values in sites.items()}, traced)
    signal = (
        draws.effects["signal"][:, :: stride // draws.contributions.stride] if uniforms else None
    )
    with TRACING_LOCK:
        logs = leave_one_out(traced, flat, None if signal is None else np.concatenate(signal))
    return logs.reshape(draws.sample_shape[0], -1, logs.shape[1])


def pointwise(model: Model, draws: Draws) -> Pointwise:
    """Return the likelihood of each observed value in the user's units, to be computed later."""
    observed = draws.observed
    integrates = model.request.entry_point.runs and observed.link != "softmax"
    stride = _stride(model, draws) if integrates else draws.contributions.stride
    values, seen = observed.values.to_numpy(), ~observed.gaps

    def compute() -> np.ndarray:
        logs = (
            _integrated(model, draws, stride)
            if integrates
            else in_sample(draws).log_density(values)
        )
        # With no trials or no exposure, a zero is certain.
        logs = np.nan_to_num(logs[..., seen], neginf=-np.inf)
        transform = observed.transform
        return logs + transform.log_jacobian(values[seen]) if transform.curved else logs

    exact = integrates and not observed.family.uniforms
    given = (
        "the other values"
        if exact
        else "the predictor at " + ("other" if integrates else "all") + " times"
    )
    return Pointwise(compute, stride, f"the parameters and {given}")
