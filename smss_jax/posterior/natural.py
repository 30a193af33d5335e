"""Results on the scale of the data: rates, probabilities, ratios and outliers."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from smss_jax.calendars.holiday_dates import ANY_HOLIDAY
from smss_jax.model.transform import LEVELS
from smss_jax.posterior import heavy_tails, powers
from smss_jax.posterior.draws import CATEGORY, Draws

INVERSE_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": expit,
    "probit": ndtr,
    "softmax": lambda eta: softmax(eta, axis=-1),
}

_MEASURES = {
    "identity": "difference",
    "log": "rate ratio",
    "logit": "odds ratio",
    "probit": "probit difference",
    "softmax": "odds ratio",
}


def tails(interval: float) -> list[float]:
    """Return the two quantile levels that bound a central interval, or refuse the interval."""
    if not 0 < interval < 1:
        raise ValueError(f"interval is a probability such as 0.95, not {interval}.")
    return [(1 - interval) / 2, (1 + interval) / 2]


def quantile_levels(quantiles: Sequence[float]) -> list[float]:
    """Check the argument `quantiles`, and give it as a list."""
    levels = np.atleast_1d(quantiles).tolist()
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles are probabilities such as [0.1, 0.5], not {quantiles}.")
    return levels


def bands(
    draws: Draws, values: np.ndarray, interval: float, quantiles: Sequence[float] = ()
) -> pd.DataFrame:
    """Return the `mean`, `lower`, `upper` and `quantiles` of a path, by category if any."""
    if values.ndim == 4:
        labels = enumerate(draws.coords[CATEGORY])
        each = {k: bands(draws, values[..., i], interval, quantiles) for i, k in labels}
        return pd.concat(each, axis=1)
    levels = quantile_levels(quantiles)
    figures = np.quantile(values, [*tails(interval), *levels], axis=(0, 1))
    columns = dict(zip(["lower", "upper", *levels], figures, strict=True))
    return pd.DataFrame({"mean": values.mean((0, 1)), **columns}, draws.observed.values.index)


def cautions(
    draws: Draws, values: np.ndarray, what: str, exposure: np.ndarray | float = 1.0
) -> list[str]:
    """Return any warning that a few draws dominate the mean of a path in the series' units.

    Times `exposure`, a path of rates is one of expected counts.
    """
    observed = draws.observed
    if not observed.exponentiated:
        return []
    paths = np.concatenate(values)
    where = heavy_tails.dominated(paths * exposure, counts=observed.link == "log")
    return _caution(draws, what, where, paths)


def _caution(draws: Draws, what: str, where: np.ndarray, paths: np.ndarray) -> list[str]:
    """Word the warning for the times of the series `where` the mean of `paths` is dominated."""
    index, remedy = draws.observed.values.index, heavy_tails.ASK_FOR_QUANTILES
    return heavy_tails.caution(what, where, paths.mean(0), paths, index, remedy)


def zero_when_shut(values: np.ndarray, shut: np.ndarray | None) -> np.ndarray:
    """Return values whose last axis is time, with 0 at any times that are closed."""
    return values if shut is None else np.where(shut, np.zeros((), values.dtype), values)


def _closed_by_season(draws: Draws, paths: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the paths with a signal of 0 at closed times, and a season that makes it so."""
    observed, signal = draws.observed, paths["signal"]
    if observed.shut is None or observed.link != "identity":
        return paths
    seasonal = paths.get("seasonal", np.full_like(signal, observed.logged))
    others = (paths[each.name] for each in draws.components if each.name != "seasonal")
    seasonal = np.where(observed.shut, 0 if observed.logged else -sum(others), seasonal)
    del paths["signal"]
    return paths | {"seasonal": seasonal, "signal": zero_when_shut(signal, observed.shut)}


def volatility(draws: Draws) -> np.ndarray:
    """Return the draws of a changing noise's scale, in the units of `powers.noise_unit`."""
    return draws.contributions.values[draws.volatility or ""] * powers.noise_unit(draws)


def components(draws: Draws) -> dict[str, np.ndarray]:
    """Return the draws of each component, of any volatility and of the signal, by name."""
    signal, transform = draws.effects["signal"], draws.observed.transform
    # In levels the parts add up as they are, and any of them may be negative.
    natural_units = (transform if transform.curved else LEVELS).inverse
    if powers.is_between(transform):
        paths = powers.additive_parts(draws)
    else:
        fitted_paths = draws.contributions.values
        paths = {c.name: natural_units(fitted_paths[c.name]) for c in draws.components}
    if draws.volatility:
        paths[draws.volatility] = volatility(draws)
    if not draws.components:
        # A model that is written by hand names its parts by deterministic sites.
        own = draws.contributions.values
        paths |= {
            k: own[k]
            for k in own
            if own[k].shape == signal.shape and f"{k}_observed" != draws.observed.site
        }
    if signal.ndim == 3:
        paths.setdefault("signal", natural_units(signal))
    for index, category in enumerate(draws.coords.get(CATEGORY, ())):
        paths.setdefault(f"{category}.signal", signal[..., index])
    return _closed_by_season(draws, paths) if "signal" in paths else paths


def component_cautions(draws: Draws, paths: dict[str, np.ndarray]) -> list[str]:
    """Return a warning for each factor, or volatility, whose mean a few draws dominate."""
    found = []
    for name, values in paths.items():
        if draws.observed.logged or name == draws.volatility:
            own = np.concatenate(values)
            # A factor that is nearly always absent has the interval 1 to 1, and a mean beside it.
            where = heavy_tails.dominated(own, least=0.0 if name == "signal" else 0.25)
            found += _caution(draws, f"the component {name!r}", where, own)
    return found


def fitted(draws: Draws) -> np.ndarray:
    """Return draws of the mean, of the rate for one unit of exposure, or of the probability."""
    observed = draws.observed
    mean = INVERSE_LINKS[observed.link](draws.effects["signal"]) / observed.exposure
    return zero_when_shut(observed.natural(mean), observed.shut)


def seasonally_adjusted(draws: Draws) -> np.ndarray:
    """Return draws of the series, or of a proportion's probability, without the seasonal part."""
    observed, signal, seasonal = draws.observed, draws.effects["signal"], draws.effects["seasonal"]
    inverse = INVERSE_LINKS[observed.link]
    if observed.link not in ("identity", "log"):
        return inverse(signal - seasonal)
    filled = np.where(observed.gaps, inverse(signal), observed.values)
    if observed.link == "log":
        return filled * np.exp(-seasonal)
    return observed.natural(filled - seasonal)


def resolution(draws: Draws) -> float:
    """Return the standard deviation below which a noise is only rounding error."""
    return float((2e-5 if draws.breaks else 1e-5) * draws.observed.values.std())


def effect_measure(draws: Draws) -> str:
    """Return what an addition to the linear predictor is to the user, such as a "rate ratio"."""
    return "ratio" if draws.observed.logged else _MEASURES[draws.observed.link]


def effects(draws: Draws, interval: float, averaged: bool) -> pd.DataFrame:
    """Return a row for each effect that is constant and not zero in some draw.

    An effect that is not identified has a row of NaN.
    """
    measure, rows = effect_measure(draws), {}
    for component in draws.components:
        if not (component.effect and component.initial):
            continue
        sizes = draws.columns(component.initial)
        if (common := f"{component.initial}[{ANY_HOLIDAY}]") in sizes:
            # The other coefficients are departures, and a holiday's effect is the sum.
            sizes = {name: size + sizes[common] * (name != common) for name, size in sizes.items()}
        scales = list(draws.columns(component.scale).values()) if component.scale else [0]
        regression = draws.regressions.get(component.name)
        between = powers.is_between(draws.observed.transform)
        unit = powers.effect_unit(draws, component.name) if between else 1.0
        has_intercept = regression is not None and regression.centres is not None
        for i, (name, size) in list(enumerate(sizes.items()))[has_intercept:]:
            constant = np.broadcast_to(scales[i % len(scales)] == 0, size.shape)
            label = component.name + name.removeprefix(component.initial)
            if name in draws.uninformed:
                rows[label] = measure, *[np.nan] * 4
            elif (counted := constant & (size != 0)).any():
                values = size[constant if averaged else counted]
                figures = np.quantile(values, [0.5, *tails(interval)])
                figures = np.exp(figures) if measure.endswith("ratio") else unit * figures
                rows[label] = measure, counted.mean(), *figures
    columns = ["measure", "probability", "median", "lower", "upper"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("effect")


def outliers(draws: Draws, threshold: float, min_probability: float) -> pd.DataFrame:
    """Return the observations that are likely to lie over `threshold` scales from the signal."""
    if "weight" not in draws.effects:
        raise ValueError(
            "This model has no outliers. Search with outliers=True or family='student_t'."
        )
    residuals = draws.effects["residual"]
    columns = {
        "value": draws.observed.natural(draws.observed.values),
        "residual": residuals.mean((0, 1)),
        "weight": draws.effects["weight"].mean((0, 1)),
        "probability": (np.abs(residuals) > threshold).mean((0, 1)),
    }
    table = pd.DataFrame(columns)
    return table[~draws.observed.gaps & (table["probability"] >= min_probability)]
