"""The observed site of an entry point's model, from `family` and its arguments."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from smss_jax._jax import Values, namespace
from smss_jax.calendars.notes import closures, long_gap
from smss_jax.inputs.series import (
    Observed,
    ReadIndex,
    check_observed,
    read_categories,
    read_series,
    read_sizes,
    read_table,
)
from smss_jax.model.components.volatility import volatility
from smss_jax.model.families import FAMILIES
from smss_jax.model.families.base import Family
from smss_jax.model.priors.noise import noise
from smss_jax.model.transform import LEVELS, Transform
from smss_jax.specification.arguments import ComponentArguments, SeriesArguments
from smss_jax.specification.job import Job
from smss_jax.specification.true_zeros import scale_for_zeros
from smss_jax.tracing.probing import PlainForm
from smss_jax.tracing.recording import Call

_MOST_CATEGORIES = 30

_LEAST_POWER = 0.01
"""Smaller powers are logs but for rounding, in which the series' changes would be lost."""


def scale_notes(transform: Transform) -> list[str]:
    """Return the note that tells a reader how results on this scale are to be read."""
    if transform.logged:
        return ["Logs were fitted, so components are factors, and the noise is relative."]
    note = f"The {transform.name} were fitted, so swings grow with the series. Results are in its"
    return [f"{note} own units."] * transform.curved


@dataclass(frozen=True)
class Likelihood:
    """An observation family with its series and its known numbers."""

    family: Family
    series: Observed
    size: Values = 1.0
    """The exposure or the number of trials."""
    dispersion: float | None = None
    """The value of the family's `dispersion_site`, if it is known."""
    categories: pd.Index | None = None
    baseline: int = 0
    volatile: bool = False
    transform: Transform = LEVELS
    keeps_zeros: bool = True
    """Whether true zeros are values under volatility, as they are from edition 3."""

    @property
    def has_noise(self) -> bool:
        return self.family.link == "identity"

    @property
    def size_name(self) -> str | None:
        """The name of the argument that gives `size`; None if the family takes none."""
        if self.has_noise or self.family.names[0] == "categorical":
            return None
        return "exposure" if self.family.link == "log" else "trials"

    @property
    def exposure(self) -> Values:
        """The divisor that turns expected counts into rates; 1 where there is no exposure."""
        return np.where(self.size > 0, self.size, 1) if self.family.link == "log" else 1.0

    @property
    def prefixes(self) -> list[str]:
        """The prefix of the sites of each linear predictor, such as "REM." for a category."""
        categories = self.categories
        return [""] if categories is None else [f"{k}." for k in categories.delete(self.baseline)]

    @property
    def notes(self) -> list[str]:
        """The notes that tell a reader on which scale the components are."""
        if self.categories is None:
            return scale_notes(self.transform)
        return [f"Components are log odds against the category {self.categories[self.baseline]}."]

    def job(self, model: Callable, *notes: str, centring: tuple = ()) -> Job:
        """Return the job of a model that takes the series as its one argument."""
        values, grid = self.series.values, self.series.grid
        notes = (*closures(grid), *long_gap(grid, self.series.seen), *notes, *self.notes)
        call = Call(model, (values,), {})
        labels = grid.labels, notes, self.categories, self.exposure
        return Job(call, *labels, centring, self.transform)

    def plain_form(self, relative: bool) -> PlainForm | None:
        """Return the form of a model whose slabs are `relative` to sigma or not, if it is plain."""
        return PlainForm(self.family, relative) if self.categories is None else None

    def _noise(self, published: bool) -> tuple[Values, Values]:
        """Declare any noise, and return the scale of the observations and the unit of slabs.

        `published` selects the papers' inverse gamma prior in place of a half-Cauchy.
        """
        if not self.has_noise:
            return 1.0, 1.0
        values = self.series.values[self.series.seen]
        if self.volatile:
            unit = np.diff(values).std() / np.sqrt(2) or values.std()
            mean = dist.Normal(2 * np.log(unit), 10.0)
            scale = scale_for_zeros(values) if self.keeps_zeros else None
            return volatility("volatility", len(self.series.values), mean=mean, scale=scale), unit
        variance = float(values.var(ddof=1))
        sigma = noise("sigma", 0.75 * variance if published else dist.HalfCauchy(variance**0.5))
        return sigma, sigma

    def sample(
        self, predictor: Callable[[str, Values], Values], y: Values, published: bool = False
    ) -> None:
        """Make the noise, each `predictor(prefix, unit)`, any dispersion and the site "y"."""
        sigma, unit = self._noise(published)
        etas = [predictor(prefix, unit) for prefix in self.prefixes]
        eta = etas[0]
        if self.categories is not None:
            etas.insert(self.baseline, np.zeros(len(eta)))
            eta = namespace(etas).stack(etas, axis=-1)
        family, dispersion = self.family, 1.0
        if site := family.dispersion_site:
            known = self.dispersion
            dispersion = numpyro.sample(site.name, site.prior()) if known is None else known
            dispersion **= site.power
        if family.link == "log":
            with np.errstate(divide="ignore"):
                eta += np.log(self.size)
        numpyro.sample("y", family.distribution(eta, sigma * self.size, dispersion), obs=y)


def read_transform(given: ComponentArguments) -> Transform:
    """Return the scale that `log`, `power` and `shift` name, or refuse them."""
    log, power, shift = given.log, given.power, given.shift
    has_noise = given.family in ("gaussian", "student_t")
    if isinstance(log, str) and log == "auto" and not has_noise:
        log = False
    if log not in (False, True):
        raise ValueError(f"log is True or False, or 'auto' in a search; not {log!r}.")
    if log and not has_noise:
        raise ValueError("log is True or False, and needs family 'gaussian' or 'student_t'.")
    if power is not None:
        is_number = isinstance(power, numbers.Real) and not isinstance(power, bool)
        if not (is_number and (power == 0 or _LEAST_POWER <= power <= 1)):
            raise ValueError(f"power must be 0, or from {_LEAST_POWER} to 1, not {power!r}.")
        if log or not has_noise:
            raise ValueError("power takes the place of log, for family 'gaussian' or 'student_t'.")
    power = 0 if log else power
    if not (isinstance(shift, numbers.Real) and 0 <= shift < np.inf):
        raise ValueError(f"shift must be a number from 0 up, not {shift!r}.")
    if shift and power in (None, 1):
        raise ValueError("shift needs log=True, or a power below 1.")
    return LEVELS if power is None else Transform(float(power), float(shift), True)


def is_outside(values: np.ndarray, transform: Transform) -> np.ndarray:
    """Say which values have no place on a scale, or no density on it."""
    barred_zeros = (values == 0) & (transform.curved and not transform.shift)
    return transform.nonnegative & ((values < 0) | barred_zeros)


def on_scale(likelihood: Likelihood, transform: Transform) -> Likelihood:
    """Return a likelihood on the scale that is fitted, or refuse a value outside that scale."""
    if not transform.nonnegative:
        return likelihood
    series = likelihood.series
    if (bad := is_outside(series.values, transform)).any():
        value, label = series.values[bad.argmax()], series.grid.labels[bad.argmax()]
        fault, argument = ("has no log", "log=True")
        if not transform.logged:
            fault, argument = f"is outside the scale of {transform.name}", "the power"
        raise ValueError(
            f"y is {value:g} at {label}, which {fault}. Leave {argument} out, "
            + "give a shift such as 1, " * bool(value == 0)
            + "or for counts use family='negative_binomial'."
        )
    series = series._replace(values=transform.of(series.values))
    return replace(likelihood, series=series, transform=transform)


def _family(name: str, link: str | None) -> Family:
    """Return the family of this name and link; with no link, the first of that name."""
    named = [family for family in FAMILIES if name in family.names]
    if not named:
        names = list(dict.fromkeys(name for family in FAMILIES for name in family.names))
        raise ValueError(f"family must be one of {names}, not {name!r}.")
    for family in named:
        if link in (None, family.link):
            return family
    raise ValueError(f"The link of {name!r} must be in {[f.link for f in named]}, not {link!r}.")


def _with_categories(y: Any, family: Family, baseline: Any, timeline: ReadIndex) -> Likelihood:
    """Return the likelihood of labels or of counts by category, with its baseline category."""
    size: Values
    if family.names[0] == "categorical":
        series, categories = read_categories(y, timeline)
        totals, size = np.bincount(series.values[series.seen].astype(int)), 1.0
    else:
        series, categories = read_table(y, "y", "category", timeline)
        totals, size = np.nansum(series.values, 0), np.nansum(series.values, 1)
    if not 2 <= len(categories) <= _MOST_CATEGORIES or categories.map(str).has_duplicates:
        raise ValueError(
            f"y must have from 2 to {_MOST_CATEGORIES} categories with distinct names, but has "
            f"{len(categories)}: {list(categories[:_MOST_CATEGORIES])}. Merge rare ones, or choose "
            "another family."
        )
    if not totals.all():
        raise ValueError(f"The categories {list(categories[totals == 0])} never occur. Drop them.")
    if baseline is not None and baseline not in categories:
        raise ValueError(f"baseline must be one of {list(categories)}, not {baseline!r}.")
    place = totals.argmax() if baseline is None else categories.get_loc(baseline)
    return Likelihood(family, series, size, None, categories, int(place))


def read_likelihood(given: SeriesArguments, timeline: ReadIndex) -> Likelihood:
    """Check a series against its family's arguments, and return their likelihood."""
    y, name, volatile = given.y, given.family, given.volatility
    family = _family(name, given.link)
    # Only some families take each of these, and a family says which by their names.
    optional = given.sizes | {"df": given.df, "dispersion": given.dispersion}
    optional["baseline"] = given.baseline
    by_link = {"log": "exposure", "softmax": "baseline"}
    own = by_link.get(family.link, "trials" if name == "binomial" else "")
    dispersion_name = family.dispersion_site.name if family.dispersion_site else ""
    taken = own, dispersion_name
    if stray := [k for k, v in optional.items() if v is not None and k not in taken]:
        raise ValueError(f"{stray[0]} does not apply to family={name!r}. Change one of the two.")
    if volatile not in (False, True) or (volatile and family.link != "identity"):
        raise ValueError("volatility is True or False, and needs family 'gaussian' or 'student_t'.")
    if family.link == "softmax":
        found = _with_categories(y, family, given.baseline, timeline)
    else:
        series, dispersion = read_series(y, timeline), optional.get(dispersion_name)
        positive = isinstance(dispersion, numbers.Real) and 0 < float(dispersion) < np.inf
        if not (dispersion is None or positive):
            raise ValueError(
                f"{dispersion_name} must be a positive number or None, not {dispersion!r}."
            )
        size = read_sizes(given.sizes[own], series, own) if own in given.sizes else 1.0
        found = Likelihood(family, series, size, None if dispersion is None else float(dispersion))
    check_observed(found.series, varied=found.has_noise)
    return replace(found, volatile=volatile, keeps_zeros=given.edition >= 3)
