"""Compare models by their marginal likelihoods, and searches by their priors."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from smss_jax._jax.devices import computing
from smss_jax.api.search import search
from smss_jax.compare.evidence import Evidence, estimate_evidence
from smss_jax.model.priors.improper import Fractional
from smss_jax.results.result import Result
from smss_jax.specification.search_model import check_slab
from smss_jax.tracing.reader import trace_model
from smss_jax.tracing.recording import Call


def evidence(
    model: Callable | Result,
    /,
    *args: Any,
    training: int = 0,
    num_draws: int = 10_000,
    seed: int = 0,
    progress_bar: bool = True,
    **kwargs: Any,
) -> Evidence:
    """Estimate the marginal likelihood of `model(*args, **kwargs)`, or of a `Result`'s model.

    It is found by importance sampling with the states integrated out, and uses no Markov chain. A
    model with indicators has the average over all their settings, which `models` lists.

    Args:
        model: A NumPyro function that is written with components, or a `Result`.
        *args: The model's positional arguments.
        training: Let this many first observations serve as the prior. The evidence is then that of
            the rest given them, which makes models with different flat priors comparable.
        num_draws: Importance draws for each setting of the indicators. The error falls with its
            square root.
        seed: The same seed gives the same estimate.
        progress_bar: Show progress on standard error.
        **kwargs: The model's keyword arguments.

    Returns:
        The log evidence with its standard error, overall and for each setting of the indicators.

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> print(smss.evidence(model, smss.example("ground-water")).se < 0.1)
        True
    """
    options: dict[str, Any] = {"training": training, "num_draws": num_draws, "seed": seed}
    if isinstance(model, Result):
        if args or kwargs:
            raise TypeError("A Result has its own data. Give it no arguments for the model.")
        return model._evidence(progress_bar=progress_bar, **options)
    with computing():
        traced = trace_model(Call(model, args, kwargs))
    return estimate_evidence(traced, progress_bar=progress_bar, **options)


def _title(slab: float | Fractional | None) -> str:
    """Return the label of a slab's row in the table of `sensitivity`."""
    if isinstance(slab, Fractional):
        return f"b = {slab.fraction:g}"
    return "default" if slab is None else f"B0 = {slab:g}"


def sensitivity(
    y: Any, slabs: Iterable[float | Fractional | None] = (None, 1, 10, 100), **options: Any
) -> pd.DataFrame:
    """Repeat a search under several slabs, to show how it depends on its prior.

    This is Table 2 of Fruehwirth-Schnatter and Wagner (2010).

    Args:
        y: The series, as for `search`.
        slabs: Values of the argument `slab` of `search`. None is the default prior.
        **options: Other arguments of `search`.

    Returns:
        A row of inclusion probabilities for each slab. The last column, `mcse`, is the largest
        Monte Carlo error in the row.

    Examples:
        >>> table = smss.sensitivity(smss.example("uk-coal"), [None, 1], log=True)
        >>> list(table.index)
        ['default', 'B0 = 1']
    """
    slabs = list(slabs) if isinstance(slabs, Iterable) else []
    if not slabs or "slab" in options:
        raise ValueError("Give the priors to compare as a list, such as slabs=[None, 1, 100].")
    rows, names = [], [_title(check_slab(slab)) for slab in slabs]
    for slab in slabs:
        inclusion = search(y, slab=slab, **options).inclusion
        rows.append({**inclusion["probability"], "mcse": inclusion["mcse"].max()})
    return pd.DataFrame(rows, pd.Index(names, name="slab"))
