"""The marginal likelihood of a model, and what it may be compared with."""

import numbers
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.linalg
from scipy.special import logsumexp, softmax
from tqdm.auto import tqdm

from smss_jax._jax.devices import computing
from smss_jax.compare.importance import ROUND
from smss_jax.compare.integration import model_evidences
from smss_jax.compare.model_space import model_space
from smss_jax.model.transform import LEVELS, Transform
from smss_jax.tracing.checks import check_systems
from smss_jax.tracing.extraction import extract
from smss_jax.tracing.outcome import read_observed
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import record_model

MOST_MODELS = 1024


class ConvergenceWarning(UserWarning):
    """The chains disagree or have too few effective draws, or importance weights are unreliable.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=smss.ConvergenceWarning):
        ...     warnings.warn("The chains disagree.", smss.ConvergenceWarning)
        Traceback (most recent call last):
        smss_jax.compare.evidence.ConvergenceWarning: The chains disagree.
    """


class Basis(NamedTuple):
    """What an evidence is the density of, and the improper priors behind it."""

    values: np.ndarray
    """The data, with NaN in gaps."""
    discrete: bool
    training: int
    link: str
    flat: np.ndarray
    """The columns whose coefficients have a flat prior, at the observed times."""


@dataclass(frozen=True)
class Evidence:
    """The marginal likelihood of a model, as `smss.evidence` estimates it.

    Attributes:
        log_evidence: Its log. A flat prior counts with density 1.
        se: The Monte Carlo standard error of that.
        reliable: False if a few importance weights dominate, so that `se` is not to be trusted.
        models: A row for each setting of the indicators, best first: the indicators, its own
            `log_evidence` and `se`, and its posterior `probability`. The evidence of the whole
            is their average under the prior.

    Examples:
        >>> def model(y, scale):
        ...     mean = smss.level("level", len(y), initial=smss.Flat(), scale=scale)
        ...     numpyro.sample("y", dist.Normal(mean, smss.noise("sigma", 1.0)), obs=y)
        >>> y = np.random.default_rng(0).normal(size=30).cumsum()
        >>> found = smss.evidence(model, y, smss.SpikeSlab(), num_draws=1000, progress_bar=False)
        >>> list(found.models)
        ['level_varies', 'log_evidence', 'se', 'probability']
    """

    log_evidence: float
    se: float
    reliable: bool
    models: pd.DataFrame = field(repr=False)
    _basis: Basis = field(repr=False)


def basis(traced: TracedModel, training: int, transform: Transform = LEVELS) -> Basis:
    """Return what a traced model's evidence is the density of, with its flat priors' columns."""
    layout, seen = traced.layout, traced.system.seen
    values = np.where(seen, read_observed(layout.outcome, traced.record).T, np.nan).T
    flat = [
        p.matrices.design[seen][:, p.layout.traits.improper[: p.layout.num_initial]]
        for p in traced.systems
    ]
    link = transform.name if transform.curved else layout.family.link
    discrete = layout.family.link != "identity"
    return Basis(
        transform.inverse(values), discrete, training, link, scipy.linalg.block_diag(*flat)
    )


def _is_density(prior: dist.Distribution) -> bool:
    """Return whether a prior is proper, continuous and unmasked."""
    if isinstance(prior, dist.ImproperUniform | dist.MaskedDistribution):
        return False
    inner = getattr(prior, "base_dist", None)
    return not prior.support.is_discrete and (inner is None or _is_density(inner))


def check_priors(traced: TracedModel) -> None:
    """Refuse the models that have no evidence, or whose own sites hide it."""
    for layout in traced.layouts:
        if layout.fractional:
            raise ValueError(
                "A Fractional prior is made from the data and the states, so the model has no "
                "marginal likelihood. Use a proper prior, such as SpikeSlab or a number for slab."
            )
        if layout.breaks:
            raise ValueError(
                "The evidence cannot be summed over the events of breaks. Give those that "
                "result.breaks() lists as interventions, or compare by result.backtest."
            )
        if layout.outliers:
            raise ValueError(
                "The evidence cannot be summed over the times of outliers. Use family='student_t' "
                "in their place, or compare by result.backtest."
            )
        if flat := [g.site for g in layout.groups if g.role == "scale" and g.traits.improper]:
            raise ValueError(f"The evidence needs a proper prior for {flat}, not a flat one.")
    system = traced.system
    arbitrary = {g.site: own for each in traced.systems for g, own in each.arbitrary_priors}
    arbitrary[system.layout.noise or ""] = system.priors.noise.distribution
    if flat := [k for k, own in arbitrary.items() if own is not None and not _is_density(own)]:
        raise ValueError(f"The evidence needs a proper prior for {flat}, not a flat one.")
    if not traced.user_sites:
        return
    one, other = (record_model(traced.call, {}, seed) for seed in (1, 2))
    for name, site in one.sites.items():
        if name in traced.user_sites and (site.scaled or not _is_density(site.fn)):
            raise ValueError(
                f"The evidence needs a proper, continuous prior for '{name}', with no mask or "
                "scale. Give it one, or condition on it."
            )
        if site.given and name != traced.layout.observed:
            logs = [np.sum(each.fn.log_prob(each.value)) for each in (site, other.sites[name])]
            if logs[0] != logs[1]:
                raise ValueError(
                    f"The evidence is that of one series, but the factor or observed site '{name}' "
                    "also informs the model's own sites. Express it as their prior."
                )
    values = [{k: each.sites[k].value for k in traced.user_sites} for each in (one, other)]
    for layout in traced.layouts:
        chances = [extract(layout, traced.call, each).priors.probability for each in values]
        if not np.array_equal(*chances):
            raise ValueError(
                "The evidence needs inclusion probabilities that are numbers or Beta sites, but "
                f"these depend on {list(traced.user_sites)}."
            )


def training_time(traced: TracedModel, training: int) -> int:
    """Return the first observed time after a training sample, which is checked to suffice."""
    seen = np.flatnonzero(traced.system.seen)
    least = max(int(layout.traits.improper.sum()) for layout in traced.layouts) + 1
    if not (isinstance(training, numbers.Integral) and least <= training < len(seen)):
        raise ValueError(
            f"training must be a number of observations from {least} to {len(seen) - 1}, not "
            f"{training!r}: more than the model's flat initial values, and fewer than its data."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            check_systems(traced.before(seen[training]), traced.record)
    except ValueError as error:
        raise ValueError(f"A training sample of {training} is too short. In it: {error}") from None
    return int(seen[training])


def estimate_evidence(
    traced: TracedModel,
    visited: pd.DataFrame | None = None,
    transform: Transform = LEVELS,
    *,
    training: int = 0,
    num_draws: int = 10_000,
    seed: int = 0,
    progress_bar: bool = True,
) -> Evidence:
    """Estimate the evidence over all models; or, if they are too many, the best of `visited`.

    If a `transform` made the model's data, it is the density of the user's own values.
    """
    if not (isinstance(num_draws, numbers.Integral) and num_draws >= ROUND):
        raise ValueError(f"num_draws must be a whole number from {ROUND} up, not {num_draws!r}.")
    space, rng = model_space(traced), np.random.default_rng(seed)
    if 2 ** int(space.free.sum()) <= MOST_MODELS:
        models = space.every_model()
    elif visited is not None:
        models = space.models_of(dict(visited.head(MOST_MODELS).items()))
    else:
        raise ValueError(
            f"The {space.free.sum()} indicators span more than {MOST_MODELS} models. Hold some of "
            "them, or run the search and call result.evidence() for the best that it visits."
        )
    with (
        computing(),
        tqdm(desc="evidence", unit="draw", leave=False, disable=not progress_bar) as bar,
    ):
        check_priors(traced)
        times = [traced.layout.length, *([training_time(traced, training)] if training else [])]
        found = np.array(
            [model_evidences(traced, models, time, num_draws, rng, bar.update) for time in times]
        )
    logs, errors = found[0, :, 0] - found[1:, :, 0].sum(0), np.linalg.norm(found[..., 1], axis=0)
    if transform.curved:
        scored = np.s_[times[1] if training else 0 :]
        values = traced.system.data.observed.values[scored][traced.system.seen[scored]]
        logs += transform.log_jacobian(values).sum()
    joint = logs + space.log_prior(models)
    probability, doubtful = softmax(joint), ~found[..., 2].all(0)
    if doubtful.any():
        share = probability[doubtful].sum()
        which = f" in {doubtful.sum()} models, with {share:.1%} of the probability"
        which *= len(models) > 1
        warnings.warn(
            f"A few importance weights dominate{which}, so the evidence is unreliable and may be "
            "further off than its standard error. Raise num_draws, or compare by result.scores.",
            ConvergenceWarning,
            stacklevel=3,
        )
    named = space.names.astype(bool)
    table = pd.DataFrame(models[:, named].astype(int), columns=list(space.names[named]))
    table = table.assign(log_evidence=logs, se=errors, probability=probability)
    return Evidence(
        float(logsumexp(joint)),
        float(np.linalg.norm(probability * errors)),
        bool(probability[doubtful].sum() < 0.01),
        table.sort_values("probability", ascending=False, kind="stable", ignore_index=True),
        basis(traced, training, transform),
    )
