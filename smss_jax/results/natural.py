"""Results on the scale of the data: rates, probabilities, ratios and outliers."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from smss_jax.results.draws import CATEGORY, Draws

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
    """The quantiles that bound a central interval."""
    if not 0 < interval < 1:
        raise ValueError(f"interval is a probability such as 0.95, not {interval}.")
    return [(1 - interval) / 2, (1 + interval) / 2]


def bands(draws: Draws, values: np.ndarray, interval: float) -> pd.DataFrame:
    """The `mean`, `lower` and `upper` of a path; under each category, if it has them."""
    if values.ndim == 4:
        labels = enumerate(draws.coords[CATEGORY])
        return pd.concat({k: bands(draws, values[..., i], interval) for i, k in labels}, axis=1)
    lower, upper = np.quantile(values, tails(interval), axis=(0, 1))
    columns = {"mean": values.mean((0, 1)), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, draws.observed.values.index)


def fitted(draws: Draws) -> np.ndarray:
    """Draws of the mean, rate or probability."""
    observed = draws.observed
    mean = INVERSE_LINKS[observed.link](draws.effects["signal"]) / observed.exposure
    return observed.natural(mean)


def seasonally_adjusted(draws: Draws) -> np.ndarray:
    """Draws of the series without its seasonal part; of the probabilities, for proportions."""
    observed, signal, seasonal = draws.observed, draws.effects["signal"], draws.effects["seasonal"]
    inverse = INVERSE_LINKS[observed.link]
    if observed.link not in ("identity", "log"):
        return inverse(signal - seasonal)
    filled = np.where(observed.gaps, inverse(signal), observed.values)
    if observed.link == "log":
        return filled * np.exp(-seasonal)
    return observed.natural(filled - seasonal)


def effects(draws: Draws, interval: float, averaged: bool) -> pd.DataFrame:
    """A row for each effect that was constant, and not zero, in some draw."""
    measure, rows = "ratio" if draws.observed.logged else _MEASURES[draws.observed.link], {}
    for component in draws.components:
        if not (component.effect and component.initial):
            continue
        sizes = draws.columns(component.initial)
        scales = list(draws.columns(component.scale).values()) if component.scale else [0]
        regression = draws.regressions.get(component.name)
        has_intercept = regression is not None and regression.centres is not None
        for i, (name, size) in list(enumerate(sizes.items()))[has_intercept:]:
            constant = np.broadcast_to(scales[i % len(scales)] == 0, size.shape)
            if (counted := constant & (size != 0)).any():
                values = size[constant if averaged else counted]
                figures = np.quantile(values, [0.5, *tails(interval)])
                figures = np.exp(figures) if measure.endswith("ratio") else figures
                label = component.name + name.removeprefix(component.initial)
                rows[label] = measure, counted.mean(), *figures
    columns = ["measure", "probability", "median", "lower", "upper"]
    return pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("effect")


def outliers(draws: Draws, threshold: float, min_probability: float) -> pd.DataFrame:
    """The observations that are likely to lie over `threshold` scales from the signal."""
    if "weight" not in draws.effects:
        raise ValueError("Outliers need a Student t model. Search with family='student_t'.")
    residuals = draws.effects["residual"]
    columns = {
        "value": draws.observed.natural(draws.observed.values),
        "residual": residuals.mean((0, 1)),
        "weight": draws.effects["weight"].mean((0, 1)),
        "probability": (np.abs(residuals) > threshold).mean((0, 1)),
    }
    table = pd.DataFrame(columns)
    return table[~draws.observed.gaps & (table["probability"] >= min_probability)]
