"""A regression's coefficients: their paths, and whether each varies, is constant or is zero."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from smss_jax.posterior.draws import Draws
from smss_jax.posterior.information import NO_INFORMATION, lacking
from smss_jax.posterior.natural import bands

_STANDARD_ERRORS = 2.0


def _component(draws: Draws, name: str | None) -> str:
    """Return the name of the regression that is meant; None stands for the only one."""
    if name is None and len(draws.regressions) == 1:
        return next(iter(draws.regressions))
    if name not in draws.regressions:
        raise ValueError(f"Name one of this model's regressions, {list(draws.regressions)}.")
    return name


def _at_paths(draws: Draws, site: str | None, count: int) -> np.ndarray:
    """Return a parameter at every `path_stride`-th draw, as (chain, draw, count); zero for None."""
    chains, length = draws.sample_shape
    values = np.zeros((chains, length, count)) if site is None else draws.parameters[site]
    values = values[:, :: draws.path_stride]
    return values.reshape(*values.shape[:2], count)


def noise_paths(draws: Draws, times: slice = slice(None)) -> np.ndarray:
    """Return the noise's scale, with the axes (chain, draw, time); one time if it is constant."""
    if draws.volatility:
        every = draws.path_stride // draws.contributions.stride
        return draws.contributions.values[draws.volatility][:, ::every, times]
    return _at_paths(draws, draws.noise, 1) + (draws.noise is None)


def at_states(draws: Draws, name: str, states: np.ndarray) -> np.ndarray:
    """Return the coefficients beta_t = beta + sqrt(theta) * state_t, from non-centred states.

    The states are those of every `path_stride`-th draw.
    """
    regression, sites = draws.regressions[name], {c.name: c for c in draws.components}[name]
    initial, scale = (
        _at_paths(draws, site, len(regression.labels))[:, :, None]
        for site in (sites.initial, sites.scale)
    )
    return (initial + scale * states) * regression.used


def paths(draws: Draws, name: str, times: slice = slice(None)) -> np.ndarray:
    """Return the coefficients of the regressors as the model has them, so after any centring.

    The axes are (chain, draw, time, coefficient).
    """
    regression = draws.regressions[name]
    count = len(regression.labels)
    states = np.zeros((1, 1, len(draws.observed.values), count))
    if regression.states:
        every = draws.path_stride // draws.states.stride
        states = draws.states.values[regression.states][:, ::every]
    values = at_states(draws, name, states.reshape(*states.shape[:3], count)[:, :, times])
    for column, jumps in _jumps(draws, name):
        values[..., column] += jumps[:, :, times]
    return values


def _jumps(draws: Draws, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each coefficient that can jump, and the sum of its jumps so far by draw and time."""
    for sites in draws.breaks or ():
        every = (draws.parameters[k][:, :: draws.path_stride] for k in (sites.events, sites.sizes))
        places, sizes = every
        for kind, changed in enumerate(sites.coefficients):
            if changed and changed[0] == name:
                steps = np.zeros((*sizes.shape[:2], len(draws.observed.values)))
                chain, draw, _ = own = np.nonzero(places[..., 1] == kind)
                np.add.at(steps, (chain, draw, places[own][:, 0]), sizes[own])
                yield list(draws.regressions[name].labels).index(changed[1]), steps.cumsum(2)


def coefficients(draws: Draws, name: str | None, interval: float) -> pd.DataFrame:
    """Return each coefficient's bands, with the intercept that suits the uncentred regressors."""
    regression = draws.regressions[name := _component(draws, name)]
    values = paths(draws, name)
    if regression.centres is not None:
        values[..., 0] += regression.offset - values @ regression.centres
    each = {k: bands(draws, values[..., i], interval) for i, k in enumerate(regression.labels)}
    return pd.concat(each, axis=1)


def verdicts(draws: Draws, name: str | None) -> pd.DataFrame:
    """Return the table that calls each coefficient of a regression varying, constant or zero.

    The threshold is twice the standard error that a coefficient would have if constant and alone.
    It varies if |scale| sqrt(T / 6) probably exceeds that, and else jumps if the standard deviation
    over time of its jumps' sum does. Otherwise it is constant if its absolute average does.
    """
    regression = draws.regressions[name := _component(draws, name)]
    if not len(regression.labels):
        return pd.DataFrame(columns=["verdict"]).rename_axis("coefficient")
    values, scale = paths(draws, name), {c.name: c.scale for c in draws.components}[name]
    precision = (noise_paths(draws) ** -2.0).mean(2, keepdims=True) * regression.information
    threshold = _STANDARD_ERRORS / np.sqrt(np.where(precision > 0, precision, np.nan))
    # A random walk's mean square about its average is scale^2 T / 6.
    scales = np.abs(_at_paths(draws, scale, len(regression.labels))) * regression.used
    varies = (scales * np.sqrt(values.shape[2] / 6) > threshold).mean((0, 1))
    averages = values.mean(2)
    nonzero = (np.abs(averages) > threshold).mean((0, 1))
    if regression.centres is not None:
        averages[..., 0] += regression.offset - averages @ regression.centres
        nonzero[0] = 1
    idle = np.isin([f"{name}[{label}]" for label in regression.labels], lacking(draws))
    jumps = np.zeros(len(varies))
    for column, path in _jumps(draws, name):
        jumps[column] = (path.std(2) > threshold[..., column]).mean()
    cases = {
        NO_INFORMATION: idle,
        "varying": varies > 0.5,
        "jumping": jumps > 0.5,
        "constant": nonzero > 0.5,
    }
    columns = {
        "verdict": np.select(list(cases.values()), list(cases), "zero"),
        "varies": varies,
        "nonzero": nonzero,
        "average": averages.mean((0, 1)),
        "scale": scales.mean((0, 1)),
    }
    columns |= {"jumps": jumps} if draws.breaks else {}
    return pd.DataFrame(columns, regression.labels).rename_axis("coefficient")
