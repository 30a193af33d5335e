"""Effective sample sizes, and whether the chains agree (Vehtari and others, 2021)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size
from scipy.special import ndtri

from smss_jax.posterior.draws import Draws

_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100
_LEAST_CORRECTED = 0.05
_RARE = 0.05
"""An indicator that is this near to constant is well known from few effective draws."""


def _split_scores(values: np.ndarray) -> np.ndarray:
    """Split each chain in half, and replace the draws by the normal scores of their ranks."""
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    _, inverse, counts = np.unique(halves, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[inverse].reshape(halves.shape)
    return ndtri((ranks - 0.375) / (halves.size + 0.25))


def diagnose(values: np.ndarray) -> tuple[float, float]:
    """Return the bulk effective sample size and split R-hat of draws with axes (chain, draw).

    A constant is known exactly: all its draws count.
    """
    scores = _split_scores(values)
    if np.ptp(scores) == 0:
        return float(values.size), 1.0
    if not np.ptp(scores, axis=1).any():
        return float(len(values)), np.inf
    within, length = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    r_hat = np.sqrt((length - 1) / length + scores.mean(axis=1).var(ddof=1) / within)
    # Negative autocorrelation in a short run can make the estimate huge or negative.
    effective, most = float(effective_sample_size(scores)), scores.size * np.log10(scores.size)
    return effective if 0 < effective < most else most, float(r_hat)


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


def convergence_warnings(draws: Draws) -> list[str]:
    """Return a message for each fault of a run.

    The faults are a high R-hat, few effective draws, a low acceptance rate and divergences. Scales
    count by their absolute values, since their signs are not identified.
    """
    signed = {component.scale for component in draws.components}
    # The hyperparameters of a regression on nothing follow their prior, and bear on no result.
    idle = tuple(f"{name}_" for name, own in draws.regressions.items() if not own.used.any())
    disagreeing, slow = {}, {}
    for site in (each for each in draws.parameters if not each.startswith(idle)):
        for name, values in draws.columns(site).items():
            effective, r_hat = diagnose(np.abs(values) if site in signed else values)
            if r_hat > _LARGEST_R_HAT:
                disagreeing[name] = r_hat
            elif is_slow(values, effective):
                slow[name] = effective
    found = _short_of_precision(draws)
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
    rates = draws.stats.get("correction_rate", np.ones((1, 1))).mean(1)
    if rates.min() < _LEAST_CORRECTED:
        found.append(
            f"The true likelihood accepted only {rates.min():.1%} of one chain's sweeps, so it "
            "hardly moved. Raise num_warmup, or try a family that fits the data better."
        )
    if count := int(draws.stats.get("diverging", np.zeros(0)).sum()):
        found.append(f"NUTS diverged in {count} draws, so the model's own sites may be biased.")
    return found


def inclusion_table(draws: Draws) -> pd.DataFrame:
    """Return each indicator's posterior probability, with its Monte Carlo error and its ESS."""
    rows = {}
    for name, values in draws.indicators.items():
        effective = diagnose(values)[0]
        rows[name] = values.mean(), values.std() / np.sqrt(effective), effective
    columns = ["probability", "mcse", "ess"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, float).rename_axis("indicator")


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
    for site, values in parameters.items():
        for own in _elements(np.abs(values) if sizes.get(site) else values):
            effective, r_hat = diagnose(own)
            if r_hat > _LARGEST_R_HAT or is_slow(own, effective):
                return False
    return True
