"""Whether a run has converged and has its precision, and the warnings if not."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smss_jax.posterior.diagnosis import Diagnosis, diagnosis_of
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.natural import resolution

_LEAST_CORRECTED = 0.05
_FULL = 0.01
"""The share of draws with no free slot for an event, above which there is a warning."""

_MOST_WATCHED = 16

_AT_ONCE = 2**15
"""The most draws, of all quantities together, that are diagnosed in one piece."""


def _diagnosed(every: Sequence[np.ndarray]) -> Diagnosis:
    """Diagnose quantities whose draws have the axes (chain, draw)."""
    if not len(every):
        return Diagnosis(*np.zeros((len(Diagnosis._fields), 0)))
    group = max(_AT_ONCE // every[0].size, 1)
    parts = (every[first : first + group] for first in range(0, len(every), group))
    fields = zip(*(diagnosis_of(np.array(part, float)) for part in parts), strict=True)
    return Diagnosis(*map(np.concatenate, fields))


def diagnose_each(every: Sequence[np.ndarray]) -> list[tuple[float, float]]:
    """Return what `diagnose` does for each of many quantities, which is faster than one by one."""
    diagnosis = _diagnosed(every)
    return list(zip(diagnosis.effective.tolist(), diagnosis.r_hat.tolist(), strict=True))


def diagnose(values: np.ndarray) -> tuple[float, float]:
    """Return the bulk effective sample size and split R-hat of draws with axes (chain, draw).

    A constant is known exactly: all its draws count.
    """
    return diagnose_each([values])[0]


def _named(found: dict[str, float], digits: int) -> str:
    """List the first four names with their figures, and count the rest."""
    listed = ", ".join(f"{name} ({value:.{digits}f})" for name, value in list(found.items())[:4])
    return listed + (f" and {len(found) - 4} more" if len(found) > 4 else "")


def precision_warnings(error: float, precision: float, num_samples: int) -> list[str]:
    """Word the warning for a run that reached `num_samples` with an error above its precision."""
    needed = math.ceil(1.2 * num_samples * (error / precision) ** 2 / 100) * 100
    return [
        f"The run reached num_samples with a Monte Carlo error of {error:.2g}, above the precision "
        f"of {precision:g}. Raise num_samples to about {needed}."
    ] * bool(error > precision)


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
    return precision_warnings(error, draws.precision, draws.sample_shape[1])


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
    return worded_mixing(list(every), _diagnosed([*every.values()]))


def worded_mixing(names: Sequence[str], diagnosis: Diagnosis) -> list[str]:
    """Word the same for quantities that are diagnosed already."""
    apart, found = diagnosis.disagreeing, []
    disagreeing = {names[i]: diagnosis.r_hat[i] for i in np.flatnonzero(apart).tolist()}
    few = np.flatnonzero(diagnosis.slow & ~apart).tolist()
    slow = {names[i]: diagnosis.effective[i] for i in few}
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
    diagnosis = _diagnosed([*every.values()])
    columns = {"probability": diagnosis.mean, "mcse": diagnosis.mcse, "ess": diagnosis.effective}
    return pd.DataFrame(columns, pd.Index(list(every), tupleize_cols=False), dtype=float)


def inclusion_table(draws: Draws) -> pd.DataFrame:
    """Return each indicator's posterior probability, with its Monte Carlo error and its ESS."""
    return probability_table(draws.indicators).rename_axis("indicator")


def _elements(values: np.ndarray) -> np.ndarray:
    """Return the draws of each element of a site, along the first axis."""
    return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)


def _sized(
    parameters: Mapping[str, np.ndarray], sites: Any, sizes: Mapping[str, bool]
) -> Diagnosis:
    """Diagnose each element of some sites, by its absolute value where `sizes` says so."""
    sized = (np.abs(parameters[site]) if sizes.get(site) else parameters[site] for site in sites)
    return _diagnosed([element for values in sized for element in _elements(values)])


def largest_error(
    parameters: Mapping[str, np.ndarray], indicators: Sequence[str], sizes: Mapping[str, bool]
) -> float:
    """Return the largest Monte Carlo error of an inclusion probability.

    A model with no indicators is judged by its coefficients. `sizes` has their sites, and says of
    each whether only its absolute value counts.
    """
    return float(_sized(parameters, indicators or sizes, sizes).largest_error(bool(indicators)))


def has_converged(parameters: Mapping[str, np.ndarray], sizes: Mapping[str, bool]) -> bool:
    """Say whether every parameter has an R-hat and an effective size that bring no warning."""
    return bool(_sized(parameters, parameters, sizes).converged)
