"""Bayes factors, model probabilities and decisions (Fruehwirth-Schnatter 1993, section 1)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from smss_jax.compare.evidence import Basis, Evidence


@dataclass(frozen=True)
class Comparison:
    """The Bayes factors, model probabilities and decision that `smss.compare_models` finds.

    Attributes:
        table: A row for each model: `log_evidence`, `se`, `prior` and posterior `probability`.
        bayes_factors: For the model of each row against that of each column.
        expected_loss: Of each decision.
        decision: The one with the least.

    Examples:
        >>> def model(y, scale):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=scale)
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 1.0)), obs=y)
        >>> y = np.random.default_rng(0).normal(size=30).cumsum()
        >>> evidences = {
        ...     name: smss.evidence(model, y, scale, num_draws=1000, progress_bar=False)
        ...     for name, scale in {"fixed": None, "walk": dist.Normal(0, 1)}.items()
        ... }
        >>> list(smss.compare_models(evidences).table)
        ['log_evidence', 'se', 'prior', 'probability']
    """

    table: pd.DataFrame
    bayes_factors: pd.DataFrame
    expected_loss: pd.Series
    decision: Hashable

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3f}".format)
        return (
            f"{table}\n\nDecision: {self.decision} (expected loss {self.expected_loss.min():.3g})"
        )


def _cancel(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether flat priors on two sets of columns are the same measure on the same means."""
    if one.shape[1] != other.shape[1] or not one.size:
        return one.size == other.size == 0
    if len(one) != len(other):
        return False
    sizes = np.linalg.norm(one, axis=0)
    change = np.linalg.lstsq(one / sizes, other)[0]
    left = np.linalg.norm(one / sizes @ change - other, axis=0)
    volume = np.linalg.slogdet(change)[1] - np.log(sizes).sum()
    return bool((left <= 1e-8 * np.linalg.norm(other, axis=0)).all() and abs(volume) < 1e-6)


def _check_pair(names: str, one: Basis, other: Basis) -> None:
    """Refuse two evidences whose ratio is no Bayes factor."""
    alike = one.values.shape == other.values.shape
    if not (alike and np.allclose(one.values, other.values, 1e-13, 0, equal_nan=True)):
        raise ValueError(
            f"{names} were fitted to different data, and evidences compare only on the same. Use "
            "the same values, gaps and transformation for both."
        )
    if one.discrete != other.discrete:
        raise ValueError(
            f"Of {names}, one gives the probability of the data and the other a density, which "
            "cannot be compared. Use two families for counts, or two for continuous data."
        )
    if one.training != other.training:
        raise ValueError(
            f"{names} have training samples of {one.training} and {other.training} values, so "
            "their evidences are for different data. Give both the same `training`."
        )
    linked = one.link == other.link or not one.flat.size
    if not (one.training or (linked and _cancel(one.flat, other.flat))):
        raise ValueError(
            f"The flat priors of {names} differ ({one.flat.shape[1]} and {other.flat.shape[1]} "
            "initial values), so their arbitrary constants do not cancel in a Bayes factor. Use "
            "proper priors, or compute both evidences with the same `training` sample."
        )


def _by_model(given: Any, names: list[Hashable], what: str) -> np.ndarray:
    """Return an argument's values in the order of the models, along their last axis."""
    labelled = isinstance(given, Mapping | pd.Series | pd.DataFrame)
    if labelled and set(given.keys()) != set(names):
        raise ValueError(
            f"{what} must be labelled by the models {names}, not {list(given.keys())}."
        )
    values = np.asarray([given[name] for name in names] if labelled else given, float)
    values = values.T if labelled else values
    if values.shape[-1:] != (len(names),) or not np.isfinite(values).all():
        raise ValueError(f"{what} needs finite numbers for each of the {len(names)} models.")
    return values


def compare_models(
    evidences: Mapping[Hashable, Evidence], prior: Any = None, loss: Any = None
) -> Comparison:
    """Compare any models of the same data, nested or not.

    Args:
        evidences: What `smss.evidence` gave for each model, by name.
        prior: Prior weights, by name or in order; equal by default.
        loss: The loss of each decision (a row) if each model holds (a column), as a DataFrame or
            an array. By default the decisions are the models, and any wrong one costs 1.

    Returns:
        The models' posterior probabilities and Bayes factors, and the decision of least loss.

    Examples:
        >>> def model(y, scale):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=scale)
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 1.0)), obs=y)
        >>> y = np.random.default_rng(0).normal(size=30).cumsum()
        >>> evidences = {
        ...     name: smss.evidence(model, y, scale, num_draws=1000, progress_bar=False)
        ...     for name, scale in {"fixed": None, "walk": dist.Normal(0, 1)}.items()
        ... }
        >>> smss.compare_models(evidences, prior={"fixed": 3, "walk": 1}).bayes_factors.shape
        (2, 2)
    """
    given = evidences.values() if isinstance(evidences, Mapping) else ()
    if not (given and all(isinstance(each, Evidence) for each in given)):
        raise TypeError(
            "Give each model's smss.evidence by name: {'level': smss.evidence(result), ...}."
        )
    first, *others = names = list(evidences)
    for name in others:
        _check_pair(f"{first!r} and {name!r}", evidences[first]._basis, evidences[name]._basis)
    weights = _by_model(np.ones(len(names)) if prior is None else prior, names, "prior")
    if weights.ndim != 1 or (weights < 0).any() or not weights.any():
        raise ValueError("prior needs one weight for each model: none negative, and not all zero.")
    losses = _by_model(1 - np.eye(len(names)) if loss is None else loss, names, "loss")
    if losses.ndim != 2 or isinstance(loss, Mapping):
        raise ValueError(
            "loss must be a DataFrame or an array: a row for each decision, and a column for each "
            "model."
        )
    index = pd.Index(names, tupleize_cols=False)
    decisions = index if len(losses) == len(names) else pd.RangeIndex(len(losses))
    logs = np.array([each.log_evidence for each in evidences.values()])
    with np.errstate(divide="ignore", over="ignore"):
        probability, factors = softmax(logs + np.log(weights)), np.exp(logs[:, None] - logs)
    decisions = loss.index if isinstance(loss, pd.DataFrame) else decisions
    expected = pd.Series(losses @ probability, decisions, name="expected_loss")
    columns = {
        "log_evidence": logs,
        "se": [each.se for each in evidences.values()],
        "prior": weights / weights.sum(),
        "probability": probability,
    }
    table, bayes_factors = pd.DataFrame(columns, index), pd.DataFrame(factors, index, index)
    return Comparison(table, bayes_factors, expected, expected.idxmin())
