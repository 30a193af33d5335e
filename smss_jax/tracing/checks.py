"""Refuse, with cause and remedy, the models and data that would give a wrong posterior."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import numpyro.distributions as dist

from smss_jax._jax import Values, as_float
from smss_jax.calendars.holiday_dates import DIFFERENCES
from smss_jax.model.families.base import Data, Faults
from smss_jax.model.priors.noise import ArbitraryNoiseLaw
from smss_jax.model.priors.normal_gamma import LARGEST_SHAPE
from smss_jax.model.priors.outliers import OutlierSites
from smss_jax.ssm import Layout, StateSpace
from smss_jax.ssm.unknowns import dispersion_start
from smss_jax.tracing.choices import typical
from smss_jax.tracing.outcome import NEVER, read_observed, read_predictor, read_raw_data
from smss_jax.tracing.recording import Record
from smss_jax.tracing.separation import unbounded_columns


def check_sites(record: Record, taken: Collection[str]) -> None:
    """Refuse a model that takes its components' sites from the sampler, but for indicators."""
    for site in record.sites.values():
        if isinstance(site.fn, dist.Unit) and not np.isfinite(site.fn.log_factor).all():
            raise ValueError(
                f"The factor '{site.name}' is not finite. Constraints on components cannot be "
                "sampled exactly; constrain your own sites through their priors."
            )
    for name, (definition, sites, overridden, _) in record.components.items():
        if definition.written:
            continue
        needed = {"initial"} if definition.initial else set()
        needed |= {"scale", "states"} if definition.scale else set()
        needed |= {"count", "events", "sizes"} if definition.breaks else set()
        needed |= set(OutlierSites._fields) if definition.outliers else set()
        if overridden or not needed <= set(sites):
            raise ValueError(
                f"The component '{name}' is substituted or blocked. Remove the handler."
            )
        for role, site in sites.items():
            if site.scaled or site.plated or isinstance(site.fn, dist.MaskedDistribution):
                raise ValueError(
                    f"The site '{site.name}' lies inside a plate, mask or scale. Make components "
                    "outside them, and wrap only the observed site."
                )
            indicator = role in ("present", "varies")
            known = role == "scale" and definition.scale and definition.scale.law.traits.known
            if site.name in taken or (site.given and not (indicator or known)):
                raise ValueError(
                    f"The site '{site.name}' is conditioned on or left to another kernel. Of a "
                    "component's sites only indicators can be held; a prior of None holds the "
                    "others at zero."
                )
            if site.given and indicator and not np.isin(site.value, (0, 1)).all():
                raise ValueError(f"'{site.name}' is held at {site.value}. Hold it at 0 or 1.")


def check_known(records: Sequence[Record]) -> None:
    """Refuse a prior of events that changes between runs of the model."""
    for name, declared in records[0].components.items():
        if events := declared.definition.breaks or declared.definition.outliers:
            definitions = (each.components[name].definition for each in records)
            every = [each.breaks or each.outliers or events for each in definitions]
            if not all(all(map(np.array_equal, each.prior, events.prior)) for each in every):
                raise ValueError(
                    f"The prior of '{name}' depends on other sites. Give its size as a number, or "
                    "leave it out: a multiple of sigma would fail where sigma is near zero."
                )


def check_series(name: str, values: np.ndarray, rows: Values, least: int, varied: bool) -> None:
    """Refuse a series that is infinite, has under `least` values, or is constant if `varied`."""
    if len(values) == 0:
        raise ValueError(f"{name} is empty. Give it some data.")
    if np.isinf(values).any():
        raise ValueError(
            f"{name} is infinite at {rows[np.isinf(values).argmax()]}. Correct the value, or mark "
            "it as missing with NaN; the log of zero is one cause."
        )
    seen = values[~np.isnan(values)]
    if len(seen) == 0:
        raise ValueError(f"All values of {name} are missing. Give it some data.")
    if len(seen) < least:
        raise ValueError(
            f"{name} is too short: it has {len(seen)} observed values, and this model needs at "
            f"least {least}. Give more data or use fewer components."
        )
    if varied and seen.min() == seen.max():
        raise ValueError(
            f"{name} is constant (every value is {seen[0]:g}), so there is no noise to estimate. "
            "Check that it is the right series."
        )


def check_data(layout: Layout, record: Record, rows: Values) -> None:
    """Refuse observed values, or parameters of their distribution, that the family cannot have."""
    site, outcome = record.sites[layout.observed], layout.outcome
    if site.scaled:
        raise ValueError(f"The observed site '{site.name}' is scaled or subsampled. Use all data.")
    values, faults = read_observed(outcome, record), {}
    if layout.family.link == "log":
        impossible = (values > 0) & (read_predictor(outcome, record) == -np.inf)
        faults["is positive where the exposure is zero. Correct one of the two"] = impossible
    check_values(layout, values, read_raw_data(outcome, record), rows, faults)


def check_values(
    layout: Layout, values: np.ndarray, data: Data, rows: Values, further: Faults | None = None
) -> None:
    """Refuse a series that is unusable as a whole, or that has the family's or `further` faults."""
    each = np.fmax.reduce(values.reshape(len(values), -1), axis=1)
    least = layout.traits.improper.sum() + (2 if layout.noise else 1)
    rows = [f"row {row}" for row in range(len(values))] if rows is None else rows
    # Whichever site is the noise, a constant series sends it to zero.
    own = layout.written and layout.user_sites and layout.family.link == "identity"
    varied = bool(layout.noise or layout.volatility or own)
    check_series(f"The series '{layout.observed}'", each, rows, least, varied)
    with np.errstate(invalid="ignore"):
        faults = layout.family.faults(values, data) | (further or {})
    for fault, where in faults.items():
        if (bad := where & ~np.isnan(each)).any():
            row = bad.argmax()
            raise ValueError(
                f"The value {values[row]} of '{layout.observed}' at {rows[row]} {fault}."
            )


def _require(holds: Values, site: str, rule: str) -> None:
    """Refuse the prior of a site unless the `rule` holds everywhere."""
    if not np.all(holds):
        raise ValueError(f"The prior of '{site}' is invalid: {rule}.")


def _require_density(prior: dist.Distribution, site: str) -> None:
    """Refuse a prior that is known only by its density, if its parameters leave it none."""
    value = typical(prior, None)
    _require(np.isfinite(prior.log_prob(value)), site, "its parameters give it no density")


def check_densities(layout: Layout, record: Record) -> None:
    """Refuse the priors that a model of the user's own has made with impossible parameters."""
    if layout.dispersion:
        site, prior = layout.dispersion[0], record.sites[layout.dispersion[0]].fn
        _require(np.isfinite(prior.log_prob(dispersion_start(prior))), site, "it has no density")
    if layout.noise and isinstance(layout.noise_law, ArbitraryNoiseLaw):
        _require_density(record.sites[layout.noise].fn, layout.noise)
    for definition, sites, *_ in (record.components[part.name] for part in layout.parts):
        for role in ("initial", "scale"):
            if (own := getattr(definition, role)) and own.distribution is not None:
                _require_density(own.distribution, sites[role].name)
    for hyper in (record.sites[hyper.site] for hyper in layout.hypers):
        _require(np.isfinite(hyper.fn.log_prob(hyper.value)), hyper.name, "it has no density")


def _positive(values: Values) -> Values:
    """Mark the values that are positive and finite."""
    return np.isfinite(values) & (values > 0)


def check_priors(layout: Layout, record: Record) -> None:
    """Refuse priors whose parameters are out of range, or that cannot be sampled together."""
    if layout.dispersion:
        site, prior = layout.dispersion[0], record.sites[layout.dispersion[0]].fn
        positive = getattr(prior.support, "lower_bound", -1) >= 0
        _require(positive, site, "all its mass must be on positive values")
    arbitrary = isinstance(layout.noise_law, ArbitraryNoiseLaw)
    for name in filter(None, (None if arbitrary else layout.noise, *layout.pools)):
        for key, value in record.sites[name].fn.get_args().items():
            _require(_positive(as_float(value)), name, f"its {key} must be positive, not {value}")
    if layout.fractional and (own := [*layout.user_sites, *record.normal]):
        raise ValueError(
            f"Fractional priors have no joint distribution, so {own} cannot be sampled beside "
            "them. Use SpikeSlab."
        )
    fractions = set()
    for definition, sites, *_ in (record.components[part.name] for part in layout.parts):
        for role in ("initial", "scale"):
            if (prior := getattr(definition, role)) is None:
                continue
            site = sites[role].name
            valid = _positive(prior.scale) | prior.held
            _require(valid, site, "its scale must be positive and finite")
            shape = definition.settings.get(f"{role}_shape", 1)
            _require(shape <= LARGEST_SHAPE, site, "for a shape above 1,000, use dist.Normal")
            _require(_positive(prior.df), site, "df must be positive and finite")
            _require(np.isfinite(prior.loc), site, "its mean must be finite")
            if prior.probability is not None:
                chance = prior.probability
                _require((chance >= 0) & (chance <= 1), site, "probability must lie in [0, 1]")
            if prior.law.traits.fractional:
                fractions.add(float(prior.fraction))
                _require(0 < prior.fraction < 1, site, "the fraction must lie between 0 and 1")
                _require(len(fractions) == 1, site, "all fractional priors must share one fraction")
            elif layout.fractional:
                alone = prior.law.traits.improper and role == "initial"
                _require(alone, site, "beside Fractional, use only None or a Flat initial value")
    for group in (group for group in layout.groups if group.traits.falls):
        _require(group.role == "initial", group.site, "Falling serves only initial values")
        learnt = None not in (layout.hyper_place(group, key) for key in ("size", "falloff"))
        _require(learnt, group.site, "to fix its size or its falloff, use SpikeSlab")
    of_scales = layout.clusters[2]
    shared = (of_scales[:, None] == of_scales).sum(0) > 1
    if (shared & ~layout.traits.conjugate[layout.num_initial :]).any():
        raise ValueError(
            "Scales that share states cannot be known or have an InverseGamma prior, or an "
            "arbitrary one. Use another prior, or separate_scales=True in a component."
        )
    if len(several := [part.name for part in layout.parts if part.event_kinds]) > 1:
        raise ValueError(
            f"A linear predictor can have one component of breaks, not {several}. Give one of them "
            "all the kinds."
        )
    if layout.fractional and (layout.volatility or layout.breaks or layout.outliers):
        other = "volatility" if layout.volatility else "breaks" if layout.breaks else "outliers"
        raise ValueError(
            f"Fractional priors have no joint distribution with {other}. Use SpikeSlab."
        )
    if layout.fractional and not layout.noise_law.conjugate:
        raise ValueError(
            f"Fractional priors need a prior for '{layout.noise}' other than HalfNormal or an "
            "arbitrary one. Give smss.noise a guess, dist.HalfCauchy or dist.InverseGamma."
        )


def dependent_columns(design: np.ndarray) -> np.ndarray:
    """Find the columns in a linear dependence, to the precision of a Gram matrix."""
    norms = np.linalg.norm(design, axis=0)
    unit = design / np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    return np.flatnonzero(np.linalg.norm(vectors[:, values < 1e-12], axis=1) > 1e-3)


def _column_names(layout: Layout, record: Record) -> np.ndarray:
    """Return for each initial value the name by which messages call its block."""
    names = []
    for part in layout.parts:
        if part.initial:
            labels = record.components[part.name].definition.labels.get("present")
            if labels is not None:
                blocks = [f"{part.name}[{label}]" for label in labels]
                names += np.repeat(blocks, part.initial.sizes).tolist()
            else:
                names += [part.name] * part.initial.columns.size
    return np.array(names, dtype=object)


def check_systems(systems: Sequence[StateSpace], record: Record) -> None:
    """Refuse matrices that are not finite, and improper priors with an improper posterior."""
    for system in systems:
        _check_system(system, record)
    if len(columns := unbounded_columns(systems)):
        names = np.concatenate([_column_names(system.layout, record) for system in systems])
        raise ValueError(
            f"The data puts no bound on the initial values of {_listed(names[columns])}, as when "
            "all counts are zero or one outcome never occurs, in the whole series or in a part of "
            "it. Flat and fractional priors then give no posterior: use a proper prior."
        )


def _check_system(system: StateSpace, record: Record) -> None:
    """Refuse a system that is not finite, is not identified, or leaves no noise to estimate."""
    layout = system.layout
    for name, declared in ((part.name, record.components[part.name]) for part in layout.parts):
        for key, values in declared.definition.matrices._asdict().items():
            if (bad := np.argwhere(~np.isfinite(values))).size and declared.definition.written:
                raise ValueError(
                    f"The effect of {list(record.normal)} is not finite at row {bad[0, 0]}. Only "
                    "the observed series may have gaps, and no scale may be negative."
                )
            if len(bad):
                row, column = map(int, bad[0, -2:])
                named = str(column)
                labels = declared.definition.labels.get("initial")
                if labels is not None and key in ("design", "loadings") and column < len(labels):
                    named = repr(labels[column])
                raise ValueError(
                    f"The {key} of '{name}' is not finite in column {named} at row {row}. Only "
                    "the observed series may have gaps."
                )
    timed = system.data.offset, system.matrices.design, system.matrices.loadings
    whole = np.column_stack([*timed, *system.outlier_gains])
    if layout.breaks:
        whole = np.hstack([whole, system.matrices.events.regressors])
    if system.data.logits is not None:
        whole = np.hstack([whole, system.data.logits])
    if len(bad := np.argwhere(~np.isfinite(whole))):
        raise ValueError(
            f"The mean of '{layout.observed}' is not finite at row {bad[0, 0]}. Only the observed "
            "series may have gaps: fill in what is added to or multiplies the components."
        )
    never = system.data.offset <= NEVER
    if layout.user_sites and layout.family.link == "log" and never.any():
        raise ValueError(
            f"The exposure is zero at row {never.argmax()}, which leaves {list(layout.user_sites)} "
            "without a gradient. Make it 1 there, and mark the value as missing."
        )
    if not (seen := system.seen).any():
        raise ValueError(f"No value of '{layout.observed}' has any trials or exposure.")
    for part in layout.parts:
        improper_scale = part.scale and part.scale.traits.improper
        if improper_scale and not system.matrices.loadings[seen, part.states.at].any():
            raise ValueError(f"'{part.name}' is not identified, so its scale needs a proper prior.")

    root = np.sqrt(system.data.weights[seen])
    design = root[:, None] * system.matrices.design[seen]
    response = root * system.data.response[seen]
    names = _column_names(layout, record)
    improper = layout.traits.improper[: len(names)]
    if len(columns := dependent_columns(design[:, improper])):
        raise ValueError(
            f"The data cannot tell apart the initial values of {_listed(names[improper][columns])}"
            ": they are collinear or never observed, so flat and fractional priors give no "
            "posterior. Drop one, or use a proper prior."
        )
    # A place's holidays depart from a common effect, which also serves those never observed.
    departures = np.array([name.endswith(f"[{DIFFERENCES}]") for name in names], bool)
    possible = ~departures & (system.priors.probability[layout.block_of[: len(names)]] > 0)
    # Normal sites of the model's own are often collinear by design, as in a hierarchy. So are
    # falling blocks, such as the shapes of types of day beside a week's harmonics.
    possible &= names != (layout.written and layout.written.name)
    possible &= ~layout.traits.falls[: len(names)]
    if len(columns := dependent_columns(design[:, possible])):
        warnings.warn(
            f"The initial values of {_listed(names[possible][columns])} are collinear or never "
            "observed, so only their priors tell them apart.",
            stacklevel=2,
        )
    # The sampler works on the residuals of the coefficients that are always in the model.
    left = response - design @ system.fit_certain()
    centred = response - root * (root @ response) / (root @ root)
    if layout.noise and system.data.floor == 0:
        raise ValueError(
            f"The series '{layout.observed}' is constant once the known part of its mean is taken "
            "off, so there is no noise to estimate."
        )
    if layout.noise and left @ left > 1e8 * (centred @ centred):
        raise ValueError(
            f"The series '{layout.observed}' is too far from zero for its variation, in a model "
            "with no fixed level. Centre it, or give the level a Flat or Normal initial value."
        )


def _listed(names: Values) -> str:
    """Quote the distinct names, and join them by commas."""
    return ", ".join(f"'{name}'" for name in dict.fromkeys(names))
