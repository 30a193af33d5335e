"""Find the link under which a model's observed site is linear in its components."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values
from smss_jax.model.distributions import unwrap
from smss_jax.model.families import families_of
from smss_jax.ssm.layout import Outcome
from smss_jax.tracing.outcome import NEVER, linearise, read_predictors
from smss_jax.tracing.recording import Call, Record, record_model

MAGNITUDES = (1.0, 1e-9, 0.03, 30.0, 1e6, 1e15)
"""Sizes of the probes, far apart so that a clip or a threshold shows."""

Equations = tuple[tuple[Outcome, tuple[str, ...]], ...]
"""Each linear predictor, with the components in it."""

WORDS = {
    "identity": ("mean", "for a multiplicative model, take logs of the data"),
    "log": ("log of the mean", "write the mean as exposure * jnp.exp(components)"),
    "logit": ("logit or probit", "give logits=components, or probs=ndtr(components)"),
    "softmax": ("logit of a category", "give logits=jnp.stack([zeros, components, ...], axis=-1)"),
}


def close(actual: Values, expected: Values, size: Values) -> bool:
    """Return whether values are equal but for rounding, relative to `size`.

    Entries where nothing finite is expected pass, since other checks name the cause.
    """
    tolerance = np.sqrt(jnp.finfo(jnp.result_type(float)).eps)
    with np.errstate(invalid="ignore"):
        near = np.abs(actual - expected) <= tolerance * np.abs(size)
    return bool(np.all(near | ~np.isfinite(expected)))


class Linearity:
    """The checks on a model at given values of its other sites."""

    def __init__(
        self, call: Call, record: Record, latent: Mapping[str, Values], rng: np.random.Generator
    ) -> None:
        self.call, self.record, self.latent, self.rng = call, record, latent, rng
        self.names = tuple(record.additive)
        self.length = len(next(iter(record.components.values())).definition.matrices.design)

    def equations(self, site: str) -> Equations:
        """Find the observed site's predictors, or raise an error naming what is not linear."""
        families, blamed = families_of(unwrap(self.record.sites[site].fn).fn), []
        for family in families:
            outcome = Outcome(site, family)
            categorical = family.link == "softmax"
            found = self._categories(outcome) if categorical else ((outcome, self.names),)
            names = [name for each, _ in found for name in self._non_linear(each)]
            if not names:
                if family.link == "identity":
                    return ((outcome, tuple(self.record.components)),)
                written = [k for k, own in self.record.components.items() if own.definition.written]
                return tuple((each, (*own, *written)) for each, own in found if own or written)
            blamed.append(dict.fromkeys(names))
        what, remedy = WORDS[families[0].link]
        listed = " and ".join(repr(name) for name in min(blamed, key=len))
        raise ValueError(
            f"The {what} of '{site}' is not linear in {listed}, or mixes different times. "
            f"Components may only be added and multiplied by known values, time by time; {remedy}."
        )

    def _linearise(self, outcome: Outcome) -> tuple[Values, dict[str, Values]]:
        """Return the offset of an outcome's predictor, and the gain of each component in it."""
        return linearise(self.call, outcome, self.latent, self.names, self.length)

    def _categories(self, outcome: Outcome) -> Equations:
        """Find a baseline against which each component enters the logit of one category."""
        count = read_predictors(outcome._replace(baseline=0), self.record).shape[1]
        each = [self._linearise(outcome._replace(category=k, baseline=0))[1] for k in range(count)]
        gains = np.nan_to_num([[own[name] for name in self.names] for own in each])
        for baseline in range(count):
            sizes = np.abs(gains - gains[baseline]).max(2)
            enters = sizes > 1e-9 * sizes.max(0)
            if enters.sum(0).max() <= 1:
                owner = np.where(enters.any(0), enters.argmax(0), enters.any(1).argmax())
                owners = dict(zip(self.names, owner, strict=True))
                return tuple(
                    (
                        outcome._replace(category=k, baseline=baseline),
                        tuple(name for name in owners if owners[name] == k),
                    )
                    for k in range(count)
                    if k != baseline
                )
        raise ValueError(
            f"Each component must enter the logit of just one category of '{outcome.site}', and "
            "one category must have none, as the baseline. Give each its own components."
        )

    def _non_linear(self, outcome: Outcome) -> list[str]:
        """Return the components in which the predictor is not linear, time by time."""
        offset, gains = self._linearise(outcome)
        low, high = outcome.family.reach(unwrap(self.record.sites[outcome.site].fn).fn)
        # Through a link, eta is exact only in a range, and only to the rounding of 1.
        linked = bool(np.isfinite(high))
        units = {k: np.fmax(np.abs(gain), 1) if linked else 1 for k, gain in gains.items()}

        def predictor(contributions: Mapping[str, Values]) -> tuple[Values, Values]:
            """Return eta and where it is exact, which a large logit of any category can spoil."""
            with np.errstate(all="ignore"):
                record = record_model(self.call, {**self.latent, **contributions})
                eta = read_predictors(outcome, record)
            if outcome.category is None:
                return eta, True
            return eta[:, outcome.category], (np.abs(eta) < high).all(1)

        def probe(size: float, among: Collection[str]) -> dict[str, np.ndarray]:
            return {k: size * self.rng.standard_normal(self.length) / units[k] for k in among}

        # Rows that are not finite at any value are bad data, which is reported later.
        positive = {k: np.abs(v) for k, v in probe(1e-6 if linked else 1, self.names).items()}
        usable = np.isfinite(predictor(positive)[0])

        def holds(among: Collection[str]) -> bool:
            if linked and (offset[usable] == NEVER).any():
                return False
            for size in MAGNITUDES:
                values = probe(size, among)
                with np.errstate(all="ignore"):
                    terms = np.array([offset, *(gains[k] * v for k, v in values.items())])
                if not np.isfinite(terms[:, usable]).all():
                    return False
                expected, sizes = terms.sum(0), np.abs(terms).sum(0) + linked
                actual, exact = predictor(values)
                rows = usable & exact
                if linked:
                    rows &= (low < expected) & (expected < high) & (sizes < 4 * -low)
                if size == min(MAGNITUDES) and usable.any() and not rows.any():
                    return False
                if not close(actual[rows], expected[rows], sizes[rows]):
                    return False
            return True

        names = list(self.names)
        if holds(names):
            return []
        alone = [name for name in names if not holds([name])]
        steep = [name for name in names if not np.isfinite(gains[name][usable]).all()]
        if steep or alone:
            return steep or alone
        return [name for name in names if holds([k for k in names if k != name])] or names
