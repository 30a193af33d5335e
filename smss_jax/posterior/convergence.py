"""Effective sample sizes, and whether the chains agree (Vehtari and others, 2021)."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from scipy.special import ndtri

from smss_jax.posterior.draws import Draws
from smss_jax.posterior.natural import resolution

_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_LEAST_CORRECTED = 0.05
_FULL = 0.01
"""The share of draws with no free slot for an event, above which there is a warning."""

_RARE = 0.05
"""An indicator that is this near to constant is well known from few effective draws."""

_MOST_WATCHED = 16

_AT_ONCE = 2**15
"""The most draws, of all quantities together, that are diagnosed in one piece."""


@lru_cache(4)
def _normal_scores(count: int) -> np.ndarray:
    """Return the normal scores of the ranks 1, 1.5, 2, ... up to `count`."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 0.375) / (count + 0.25))


def _split_scores(values: np.ndarray) -> np.ndarray:
    """Split each chain in half, and replace the draws by the normal scores of their ranks.

    The axes are (quantity, chain, draw). Ties share their mean rank.
    """
    half = values.shape[2] // 2
    halves = np.concatenate([values[..., :half], values[..., -half:]], 1).reshape(len(values), -1)
    order, places = np.argsort(halves), np.arange(halves.shape[1])
    steps = np.diff(np.take_along_axis(halves, order, 1), prepend=np.nan, append=np.nan) != 0
    firsts = np.maximum.accumulate(places * steps[:, :-1], 1)
    lasts = np.minimum.accumulate(np.where(steps[:, 1:], places, len(places))[:, ::-1], 1)[:, ::-1]
    scores = np.empty(halves.shape)
    np.put_along_axis(scores, order, _normal_scores(len(places))[firsts + lasts], 1)
    return scores.reshape(len(values), -1, half)


def diagnose_each(every: Sequence[np.ndarray]) -> list[tuple[float, float]]:
    """Return what `diagnose` does for each of many quantities, which is faster than one by one."""
    if len(every) > (group := max(_AT_ONCE // np.size(every[:1] or 1), 1)):
        firsts = range(0, len(every), group)
        return [each for first in firsts for each in diagnose_each(every[first : first + group])]
    if not len(every):
        return []
    scores = _split_scores(np.array(every, float))
    (chains, length), size = every[0].shape, scores[0].size
    with np.errstate(divide="ignore", invalid="ignore"):
        within, between = scores.var(2, ddof=1).mean(1), scores.mean(2).var(1, ddof=1)
        r_hat = np.sqrt(1 - 1 / scores.shape[2] + between / within)
        effective = effective_sample_size(np.moveaxis(scores, 0, -1))
    # Negative autocorrelation in a short run can make the estimate huge or negative.
    most = size * np.log10(size)
    effective = np.where((effective > 0) & (effective < most), effective, most)
    cases = [np.ptp(scores, (1, 2)) == 0, ~np.ptp(scores, 2).any(1)]
    both = (
        np.select(cases, [chains * length, chains], effective),
        np.select(cases, [1, np.inf], r_hat),
    )
    return list(zip(both[0].tolist(), both[1].tolist(), strict=True))


def diagnose(values: np.ndarray) -> tuple[float, float]:
    """Return the bulk effective sample size and split R-hat of draws with axes (chain, draw).

    A constant is known exactly: all its draws count.
    """
    return diagnose_each([values])[0]


def _named(found: dict[str, float], digits: int) -> str:
    """List the first four names with their figures, and count the rest."""
    listed = ", ".join(f"{name} ({value:.{digits}f})" for name, value in list(found.items())[:4])
    return listed + (f" and {len(found) - 4} more" if len(found) > 4 else "")


def is_slow(values: np.ndarray, effective: float) -> bool:
    """Say whether a quantity has too few effective draws, for one that is not nearly constant."""
    return effective < _FEWEST_EFFECTIVE and max(np.mean(values == k) for k in (0, 1)) < 1 - _RARE


def _short_of_precision(draws: Draws) -> list[str]:
    """Word the warning for a run that reached `num_samples` before its precision."""
    if not draws.precision:
        return []
    sites = [(c.initial, False) for c in draws.components] + [
        (c.scale, True) for c in draws.components
    ]
    sizes = {site: signed for site, signed in sites if site}
    free = [site for site in draws.indicator_sites if np.ptp(draws.parameters[site])]
    error = largest_error(draws.parameters, free or draws.indicator_sites, sizes)
    needed = math.ceil(1.2 * draws.sample_shape[1] * (error / draws.precision) ** 2 / 100) * 100
    return [
        f"The run reached num_samples with a Monte Carlo error of {error:.2g}, above the precision "
        f"of {draws.precision:g}. Raise num_samples to about {needed}."
    ] * (error > draws.precision)


def _out_of_slots(draws: Draws) -> list[str]:
    """Word the warning for a component of breaks that would have had more events if it could."""
    found = []
    for each in draws.breaks or ():
        room = draws.parameters[each.sizes].shape[2]
        if (share := np.mean(draws.parameters[each.number] == room)) > _FULL:
            found.append(
                f"All {room} slots for events were taken in {share:.0%} of the draws, so some may "
                "be missed and the other findings bent. Raise max_events. If outliers are that "
                "common or the noise is uneven, use family='student_t', volatility=True or logs."
            )
    return found


def _noise_unresolved(draws: Draws) -> list[str]:
    """Word the warning for events so large that the arithmetic cannot see the noise beside them."""
    values = draws.observed.values.dropna().to_numpy()
    if not (draws.breaks and draws.noise and len(values) > 2):
        return []
    usual, sigma = np.median(np.abs(np.diff(values, 2))), np.median(draws.parameters[draws.noise])
    return [
        "A few values dwarf the rest, so the noise is overstated and small events are missed. If "
        "they are codes or errors, make them gaps."
    ] * bool(1e-9 * np.median(np.abs(values)) < usual < 5 * sigma < 5 * resolution(draws))


def _watched(draws: Draws, site: str) -> list[tuple[str, np.ndarray]]:
    """Return the elements of a site to diagnose: all, or some that are spread over a long one."""
    columns = list(draws.columns(site).items())
    return columns[:: -(-len(columns) // _MOST_WATCHED)] if site in draws.long_sites else columns


def watched_draws(draws: Draws) -> dict[str, np.ndarray]:
    """Return the quantities whose chains are diagnosed, by name.

    Scales count by their absolute values, since their signs are not identified.
    """
    signed = {component.scale for component in draws.components}
    # The hyperparameters of a regression on nothing follow their prior, and bear on no result.
    idle = tuple(f"{name}_" for name, own in draws.regressions.items() if not own.used.any())
    return {
        name: np.abs(values) if site in signed else values
        for site in draws.parameters
        if not site.startswith(idle) and site not in draws.slots
        for name, values in _watched(draws, site)
    }


def mixing_warnings(every: Mapping[str, np.ndarray]) -> list[str]:
    """Word the warnings for quantities with a high R-hat, and with few effective draws."""
    disagreeing, slow, found = {}, {}, []
    for name, (effective, r_hat) in zip(every, diagnose_each([*every.values()]), strict=True):
        if r_hat > _LARGEST_R_HAT:
            disagreeing[name] = r_hat
        elif is_slow(every[name], effective):
            slow[name] = effective
    if disagreeing:
        worst = dict(sorted(disagreeing.items(), key=lambda item: -item[1]))
        found.append(
            f"The chains disagree, so these results are not reliable: R-hat is high for "
            f"{_named(worst, 2)}. Raise num_warmup and num_samples."
        )
    if slow:
        found.append(
            f"There are few effective draws of {_named(slow, 0)}, so these results are imprecise. "
            "Raise num_samples."
        )
    return found


def limit_warnings(draws: Draws) -> list[str]:
    """Word the warnings for events that are too many or too large, and for a missed precision."""
    return _out_of_slots(draws) + _noise_unresolved(draws) + _short_of_precision(draws)


def sampler_warnings(stats: Mapping[str, np.ndarray]) -> list[str]:
    """Word the warnings for a low acceptance rate and for divergences."""
    found, rates = [], stats.get("correction_rate", np.ones((1, 1))).mean(1)
    if rates.min() < _LEAST_CORRECTED:
        found.append(
            f"The true likelihood accepted only {rates.min():.1%} of one chain's sweeps, so it "
            "hardly moved. Raise num_warmup, or try a family that fits the data better."
        )
    if count := int(stats.get("diverging", np.zeros(0)).sum()):
        found.append(f"NUTS diverged in {count} draws, so the model's own sites may be biased.")
    return found


def convergence_warnings(draws: Draws) -> list[str]:
    """Return a message for each fault of a run."""
    mixing = mixing_warnings(watched_draws(draws))
    return limit_warnings(draws) + mixing + sampler_warnings(draws.stats)


def probability_table(every: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    """Return the mean of each indicator's draws, with its Monte Carlo error and its ESS."""
    rows = [
        (values.mean(), values.std() / np.sqrt(effective), effective)
        for values, (effective, _) in zip(
            every.values(), diagnose_each([*every.values()]), strict=True
        )
    ]
    index = pd.Index(list(every), tupleize_cols=False)
    return pd.DataFrame(rows, index, ["probability", "mcse", "ess"], float)


def inclusion_table(draws: Draws) -> pd.DataFrame:
    """Return each indicator's posterior probability, with its Monte Carlo error and its ESS."""
    return probability_table(draws.indicators).rename_axis("indicator")


def _elements(values: np.ndarray) -> np.ndarray:
    """Return the draws of each element of a site, along the first axis."""
    return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)


def largest_error(
    parameters: Mapping[str, np.ndarray], indicators: Sequence[str], sizes: Mapping[str, bool]
) -> float:
    """Return the largest Monte Carlo error of an inclusion probability.

    A model with no indicators is judged by the most that the error of any probability about a
    coefficient can be, which is 1 / (2 sqrt(ESS)). `sizes` has the coefficients' sites, and says of
    each whether only its absolute value counts.
    """
    errors = [0.0]
    for own in (own for site in indicators for own in _elements(parameters[site])):
        # Laplace's rule keeps an indicator that has not yet changed from seeming exactly known.
        chance = (own.sum() + 1) / (own.size + 2)
        errors.append(np.sqrt(chance * (1 - chance) / diagnose(own)[0]))
    for site, signed in () if indicators else sizes.items():
        every = _elements(np.abs(parameters[site]) if signed else parameters[site])
        errors += [0.5 / np.sqrt(diagnose(own)[0]) for own in every if np.ptp(own)]
    return float(max(errors))


def has_converged(parameters: Mapping[str, np.ndarray], sizes: Mapping[str, bool]) -> bool:
    """Say whether every parameter has an R-hat and an effective size that bring no warning."""
    sized = (np.abs(values) if sizes.get(site) else values for site, values in parameters.items())
    every = [own for values in sized for own in _elements(values)]
    return not any(
        r_hat > _LARGEST_R_HAT or is_slow(own, effective)
        for own, (effective, r_hat) in zip(every, diagnose_each(every), strict=True)
    )
