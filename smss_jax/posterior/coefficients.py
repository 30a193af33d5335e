"""A regression's coefficients: their paths, and whether each varies, is constant or is zero."""

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import Draws
from smss_jax.posterior.information import NO_INFORMATION, lacking
from smss_jax.posterior.natural import bands

_STANDARD_ERRORS = 2.0


def _component(draws: Draws, name: str | None) -> str:
    if name is None and len(draws.regressions) == 1:
        return next(iter(draws.regressions))
    if name not in draws.regressions:
        raise ValueError(f"Name one of this model's regressions, {list(draws.regressions)}.")
    return name


def _at_paths(draws: Draws, site: str | None, count: int) -> np.ndarray:
    """A parameter at the draws of `path_stride`, with a last axis; zero if the site is None."""
    chains, length = draws.sample_shape
    values = np.zeros((chains, length, count)) if site is None else draws.parameters[site]
    values = values[:, :: draws.path_stride]
    return values.reshape(*values.shape[:2], count)


def noise_paths(draws: Draws, times: slice = slice(None)) -> np.ndarray:
    """The noise's scale, with the axes (chain, draw, time); of length 1 if it is constant."""
    if draws.volatility:
        every = draws.path_stride // draws.contributions.stride
        return draws.contributions.values[draws.volatility][:, ::every, times]
    return _at_paths(draws, draws.noise, 1) + (draws.noise is None)


def at_states(draws: Draws, name: str, states: np.ndarray) -> np.ndarray:
    """The coefficients, from their walks at the draws of `path_stride`."""
    regression, sites = draws.regressions[name], {c.name: c for c in draws.components}[name]
    initial, scale = (
        _at_paths(draws, site, len(regression.labels))[:, :, None]
        for site in (sites.initial, sites.scale)
    )
    return (initial + scale * states) * regression.used


def paths(draws: Draws, name: str, times: slice = slice(None)) -> np.ndarray:
    """With the axes (chain, draw, time, coefficient), for the regressors as the model has them."""
    regression = draws.regressions[name]
    count = len(regression.labels)
    states = np.zeros((1, 1, len(draws.observed.values), count))
    if regression.states:
        every = draws.path_stride // draws.states.stride
        states = draws.states.values[regression.states][:, ::every]
    return at_states(draws, name, states.reshape(*states.shape[:3], count)[:, :, times])


def coefficients(draws: Draws, name: str | None, interval: float) -> pd.DataFrame:
    """Bands of the paths, with the intercept that goes with the regressors as they were given."""
    regression = draws.regressions[name := _component(draws, name)]
    values = paths(draws, name)
    if regression.centres is not None:
        values[..., 0] += regression.offset - values @ regression.centres
    each = {k: bands(draws, values[..., i], interval) for i, k in enumerate(regression.labels)}
    return pd.concat(each, axis=1)


def verdicts(draws: Draws, name: str | None) -> pd.DataFrame:
    """See `Result.verdicts`."""
    regression = draws.regressions[name := _component(draws, name)]
    if not len(regression.labels):
        return pd.DataFrame(columns=["verdict"]).rename_axis("coefficient")
    values, scale = paths(draws, name), {c.name: c.scale for c in draws.components}[name]
    precision = (noise_paths(draws) ** -2.0).mean(2, keepdims=True) * regression.information
    bar = _STANDARD_ERRORS / np.sqrt(np.where(precision > 0, precision, np.nan))
    # A random walk's mean square about its average is scale^2 T / 6.
    scales = np.abs(_at_paths(draws, scale, len(regression.labels))) * regression.used
    varies = (scales * np.sqrt(values.shape[2] / 6) > bar).mean((0, 1))
    averages = values.mean(2)
    nonzero = (np.abs(averages) > bar).mean((0, 1))
    if regression.centres is not None:
        averages[..., 0] += regression.offset - averages @ regression.centres
        nonzero[0] = 1
    idle = np.isin([f"{name}[{label}]" for label in regression.labels], lacking(draws))
    cases = {NO_INFORMATION: idle, "varying": varies > 0.5, "constant": nonzero > 0.5}
    columns = {
        "verdict": np.select(list(cases.values()), list(cases), "zero"),
        "varies": varies,
        "nonzero": nonzero,
        "average": averages.mean((0, 1)),
        "scale": scales.mean((0, 1)),
    }
    return pd.DataFrame(columns, regression.labels).rename_axis("coefficient")
