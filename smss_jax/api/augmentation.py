"""The posterior of a dynamic linear model as a mixture density."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import softmax
from tqdm.auto import tqdm

from smss_jax._jax.devices import computing
from smss_jax.compare.augmentation import Augmenter, InverseGammas, check_class
from smss_jax.compare.evidence import ConvergenceWarning, Evidence, basis
from smss_jax.compare.importance import estimate
from smss_jax.results.mixture import MixturePosterior
from smss_jax.specification.job import series_index
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call

_POOLED = 20
"""The result comes from up to this many last iterations of the last stage."""
_MOST_COMPONENTS = 10_000


def _sizes(schedule: Sequence[tuple[int, int]]) -> list[int]:
    """Return the number of paths in each iteration of a schedule, or refuse a malformed one."""
    whole = np.ndim(schedule) == 2 and np.shape(schedule)[1] == 2
    if not (
        whole
        and all(isinstance(k, numbers.Integral) and k > 0 for pair in schedule for k in pair)
        and schedule[-1][1] > 1
    ):
        raise ValueError(
            "schedule needs pairs of whole numbers (iterations, paths), such as "
            f"[(40, 100), (20, 500), (1, 2000)], not {schedule!r}."
        )
    return [size for iterations, size in schedule for _ in range(iterations)]


def _first(start: dist.InverseGamma | None, augmenter: Augmenter) -> InverseGammas:
    """Return the first density of the unknown variances: `start`, or a guess from the data."""
    ones = np.ones(len(augmenter.shapes))
    if start is None:
        return InverseGammas(ones, augmenter.guess[None, augmenter.free])
    if not isinstance(start, dist.InverseGamma) or start.shape() not in ((), ones.shape):
        raise TypeError(f"start must be a dist.InverseGamma, for one variance or all {len(ones)}.")
    shapes, rates = np.asarray(start.concentration), np.asarray(start.rate)
    return InverseGammas(ones * shapes, ones[None] * rates)


def data_augmentation(
    model: Callable,
    /,
    *args: Any,
    schedule: Sequence[tuple[int, int]] = ((200, 400), (20, 2000)),
    start: dist.InverseGamma | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    **kwargs: Any,
) -> MixturePosterior:
    """Approximate the posterior of `model(*args, **kwargs)` as Fruehwirth-Schnatter (1992) does.

    Every variance must be inverse gamma or known. Each iteration draws variances from the present
    mixture and a path for each, whose conditional densities make the next mixture. The last
    iterations are pooled by their importance weights, which takes out the drift that is left.

    Args:
        model: A NumPyro function that is a Gaussian dynamic linear model.
        *args: The model's positional arguments.
        schedule: Stages of (iterations, paths in each). The report uses `[(40, 100), (20, 500), (1,
            2000)]`, which is too short for a vague prior.
        start: The first density of the variances. By default it is guessed from the data.
        seed: The same seed gives the same result.
        progress_bar: Show progress on standard error.
        **kwargs: The model's keyword arguments.

    Returns:
        The posterior of the variances and the states as mixture densities, with the evidence.

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
        >>> posterior.names
        ['level', 'sigma']
    """
    sizes, rng, call = _sizes(schedule), np.random.default_rng(seed), Call(model, args, kwargs)
    with computing():
        traced = trace_model(call)
        check_class(traced.system)
        augmenter = Augmenter(traced.system)
    sizes = sizes if len(augmenter.shapes) else [200]
    mixture, pooled = _first(start, augmenter), min(_POOLED, schedule[-1][0])
    weights, rates = [], []
    for index, size in enumerate(tqdm(sizes, "augmenting", leave=False, disable=not progress_bar)):
        variances = mixture.draw(rng, size)
        improved, logs = augmenter.improve(rng, variances)
        if index >= len(sizes) - pooled:
            weights.append(logs - mixture.log_density(variances))
            rates.append(improved.rates)
        mixture = improved
    found = estimate(logs := np.concatenate(weights))
    count = min(len(logs), _MOST_COMPONENTS)
    picks = np.searchsorted(softmax(logs).cumsum()[:-1], (np.arange(count) + rng.random()) / count)
    mixture = mixture._replace(rates=np.concatenate(rates)[picks])
    if not found.reliable:
        warnings.warn(
            "A few importance weights dominate, so the mixture misses part of the posterior and "
            "its evidence is unreliable. Give the schedule more iterations and more paths.",
            ConvergenceWarning,
            stacklevel=2,
        )
    table = pd.DataFrame({"log_evidence": [found.log_value], "se": found.se, "probability": 1.0})
    evidence = Evidence(*found, table, basis(traced, 0))
    return MixturePosterior(mixture, evidence, augmenter, traced, series_index(traced))
