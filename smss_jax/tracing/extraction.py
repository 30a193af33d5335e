"""The numbers of a model whose layout is known. Its arguments and its own sites may be traced."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smss_jax._jax import Values, as_float, namespace
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.sparse import Sparse
from smss_jax.model.components.general import Breaks
from smss_jax.model.components.matrices import Matrices, block_diagonal
from smss_jax.model.components.volatility import zero_gaps
from smss_jax.model.distributions import readout
from smss_jax.model.families.base import Data
from smss_jax.model.priors.base import Prior
from smss_jax.model.priors.coefficients import INDICATOR
from smss_jax.model.priors.events import EventPrior, sized_behind_link, sized_by
from smss_jax.model.priors.noise import NoisePrior, noise_prior
from smss_jax.model.priors.outliers import outlier_sizes
from smss_jax.ssm import Layout
from smss_jax.ssm.system import RESOLUTION, Priors, SeriesData, StateSpace, SystemMatrices
from smss_jax.tracing.outcome import (
    linearise,
    read_data,
    read_observed,
    read_predictor,
    read_predictors,
    read_raw_data,
    without_zero_rates,
)
from smss_jax.tracing.recording import Call, Record, record_model

_COARSER = 100
"""An event is integrated out by a difference of far larger numbers than a residual is. So the floor
of the squares is this much higher with breaks, and sigma's is 5e-6 of the standard deviation."""


def only_components(record: Record, names: Collection[str]) -> Record:
    """Return the record with only the named components."""
    return replace(record, components={name: record.components[name] for name in names})


def reference_values(layout: Layout, user_sites: Mapping[str, Values]) -> dict[str, Values]:
    """Return the values at which to run a model: sigma and dispersion 1, inclusion rates 1/2."""
    units = filter(None, (layout.noise, layout.dispersion and layout.dispersion[0]))
    halves = dict.fromkeys(layout.pools, np.float64(0.5))
    return {**user_sites, **halves, **dict.fromkeys(units, np.float64(1))}


def coefficient_priors(record: Record) -> list[tuple[str, str, Prior]]:
    """Return the component, role and prior of each group, in the order of the coefficients."""
    return [
        (name, role, prior)
        for role in INDICATOR
        for name, declared in record.components.items()
        if (prior := getattr(declared.definition, role))
    ]


def joint_matrices(record: Record) -> dict[str, Values]:
    """Join the components' matrices along the diagonal, under the names of `Patterns`."""
    each = [declared.definition.matrices for declared in record.components.values()]
    blocks = {key: [getattr(m, key) for m in each] for key in Matrices._fields[2:]}
    # The innovations of the model's own normal sites need not follow from their states.
    written = (declared.definition.written for declared in record.components.values())
    blocks["readout"] = [
        np.zeros(m.shocks.shape[:-3:-1]) if own else readout(m.shocks)
        for m, own in zip(each, written, strict=True)
    ]
    return {key: block_diagonal(values) for key, values in blocks.items()}


def extract(
    layout: Layout,
    call: Call,
    user_sites: Mapping[str, Values],
    plain: bool = False,
    record: Record | None = None,
) -> StateSpace:
    """Run a model whose layout is known, and return its state space system.

    Its arguments and the values of its own sites may be JAX tracers. A predictor known to be the
    `plain` sum of the components and an offset is not differentiated, which would compile for each
    length. A `record` of the model at its `reference_values` saves running it again.
    """
    values = reference_values(layout, user_sites)
    record = only_components(
        record or record_model(call, values), [part.name for part in layout.parts]
    )
    if plain:
        ones = dict.fromkeys(record.additive, np.ones(layout.length))
        offset, gains = without_zero_rates(
            layout.outcome, read_predictor(layout.outcome, record), ones
        )
    else:
        offset, gains = linearise(call, layout.outcome, values, record.additive, layout.length)
    return assemble(layout, record, offset, gains, (call.args, dict(call.kwargs), values))


def _has_bounded_volatility(layout: Layout, record: Record) -> bool:
    """Say whether the prior of the volatility's scale has an upper bound."""
    assert layout.volatility
    place = layout.hyper_place(layout.volatility, "scale")
    prior = place is not None and record.sites[layout.hypers[place].site].fn
    return hasattr(getattr(prior, "support", None), "upper_bound")


def assemble(
    layout: Layout, record: Record, offset: Values, gains: Mapping[str, Values], inputs: Any = ()
) -> StateSpace:
    """Return the system of a run at the `reference_values`, whose predictor has been linearised.

    It is made in JAX if anything is traced, be it only one of the model's `inputs`.
    """
    gains = {
        p.name: gains.get(p.name, np.full(layout.length, 1.0 * p.written)) for p in layout.parts
    }
    xp = namespace(inputs, offset, gains, _leaves(record))

    def join(arrays: Sequence[Values]) -> Values:
        return xp.concatenate([np.zeros(0), *(xp.ravel(as_float(array)) for array in arrays)])

    priors = coefficient_priors(record)
    probabilities, scales = [], join([prior.scale for *_, prior in priors])
    for name, role, prior in priors:
        indicator = record.components[name].sites.get(INDICATOR[role])
        chance = indicator.value if indicator and indicator.given else prior.probability
        chance = 1.0 - prior.held if chance is None else chance
        probabilities.append(xp.broadcast_to(chance, prior.block_shape))

    data, seen = read_data(layout.outcome, record, offset)
    if layout.volatility and not _has_bounded_volatility(layout, record):
        seen &= ~zero_gaps(read_observed(layout.outcome, record), join(probabilities))
    guess = jax.tree.map(as_float, layout.family.guess(data))
    weights = xp.where(seen, guess.weights, 0)
    response = xp.where(seen, guess.response - offset, 0)
    centred = response - (weights * response).sum() / weights.sum()
    resolution = RESOLUTION * float(jnp.finfo(jnp.result_type(float)).eps)

    own = {name: declared.definition.matrices for name, declared in record.components.items()}
    joint = {
        key: Sparse(v, getattr(layout.patterns, key)) for key, v in joint_matrices(record).items()
    }
    law = noise_prior(record.sites[layout.noise].fn) if layout.noise else None
    noise, laws = law[1] if law else NoisePrior(), zip(layout.groups, priors, strict=True)
    betas = [record.sites[name].fn for name in layout.pools]
    logits = None if layout.outcome.category is None else read_predictors(layout.outcome, record)
    sums = as_float(seen.sum()), resolution * (weights * centred**2).sum()
    matrices = SystemMatrices(
        design=xp.hstack([gains[name][:, None] * m.design for name, m in own.items()]),
        loadings=xp.hstack([gains[name][:, None] * m.loadings for name, m in own.items()]),
        own_design=xp.hstack([m.design for m in own.values()]),
        own_loadings=xp.hstack([m.loadings for m in own.values()]),
        gains=tuple(gains[name] for name in own),
        recipes=tuple(
            jax.tree.map(as_float, recipe.parameters)
            if part.build and (recipe := record.components[part.name].definition.recipe)
            else {}
            for part in layout.parts
        ),
        dynamics=Dynamics(joint["transition"], joint["shocks"], joint["start"]),
        scale_map=joint["scale_map"],
        readout=joint["readout"],
    )
    settings = (dict(each.definition.settings) for each in record.components.values())
    numbers = Priors(
        mean=join([prior.loc for *_, prior in priors]),
        scale=xp.where(scales >= 0, scales + (scales == 0), np.nan),
        df=join([xp.broadcast_to(prior.df, prior.block_shape) for *_, prior in priors]),
        probability=join(probabilities),
        fraction=join([prior.fraction for *_, prior in priors]).max(initial=0),
        pools=join([each for b in betas for each in (b.concentration1, b.concentration0)]).reshape(
            -1, 2
        ),
        noise=NoisePrior._make([*map(as_float, noise[:-1]), noise.distribution]),
        dispersion=layout.dispersion and record.sites[layout.dispersion[0]].fn,
        unknowns=tuple(record.sites[unknown.site].fn for unknown in layout.unknowns),
        hypers=tuple(record.sites[hyper.site].fn for hyper in layout.hypers),
        settings=jax.tree.map(as_float, tuple(settings)),
        arbitrary=tuple(own[2].distribution for group, own in laws if group.traits.arbitrary),
    )
    series = SeriesData(response, weights, weights, offset, data, logits, *sums)
    if logits is not None:
        series = series._replace(counts=xp.nan_to_num(read_raw_data(layout.outcome, record).values))
    system = StateSpace(layout, series, matrices, numbers)
    system = _with_outliers(system, record) if layout.outliers else system
    return _with_breaks(system, record, gains) if layout.breaks else system


def _suggested(layout: Layout, record: Record) -> tuple[Values, Values]:
    """Return the predictor that each observation suggests, and behind a link its precision.

    Gaps are NaN. Sizes come from these alone, since the model's own sites may change all else.
    """
    data, seen = read_data(layout.outcome, record, np.zeros(layout.length))
    xp = namespace(data, seen)
    if layout.family.link == "identity":
        return xp.where(seen, data.values, np.nan), None
    guess = layout.family.guess(data._replace(dispersion=np.inf))
    values, weights = (xp.where(seen, as_float(each), np.nan) for each in guess)
    return values, weights


def with_size(breaks: Breaks, layout: Layout, record: Record) -> EventPrior:
    """Return the prior of events, with a size from the series if the model gives none."""
    if breaks.prior.size is not None:
        return breaks.prior
    values, weights = _suggested(layout, record)
    if weights is None:
        return sized_by(values, breaks.prior, breaks.kinds)
    return sized_behind_link(values, weights, breaks.prior, breaks.kinds)


def _with_breaks(system: StateSpace, record: Record, gains: Mapping[str, Values]) -> StateSpace:
    """Add the shapes and the prior of the events, of which the offset holds none yet."""
    layout = system.layout
    ((name, breaks),) = (
        (name, own) for name, each in record.components.items() if (own := each.definition.breaks)
    )
    regressors = breaks.shapes.regressors
    scaled = breaks.shapes._replace(regressors=gains[name][:, None] * regressors)
    system = system.with_matrices(events=scaled, own_events=regressors)
    system = system.with_priors(events=with_size(breaks, layout, record))
    return system.with_data(events=np.zeros(layout.length), floor=_COARSER * system.data.floor)


def _with_outliers(system: StateSpace, record: Record) -> StateSpace:
    """Add the spells and the priors of the outliers, of which the offset holds none yet."""
    layout, spells, priors = system.layout, [], []
    for declared in (record.components[part.name] for part in layout.outliers):
        assert declared.definition.outliers
        spell, laid_out, prior = declared.definition.outliers
        if prior.sizes is None:
            values, weights = _suggested(layout, record)
            prior = prior._replace(sizes=outlier_sizes(values, spell, weights))
        if (indicator := declared.sites["present"]).given:
            prior = prior._replace(probability=as_float(indicator.value))
        spells.append(laid_out)
        priors.append(prior)
    system = system.with_matrices(outliers=tuple(spells)).with_priors(outliers=tuple(priors))
    return system.with_data(outliers=np.zeros(layout.length))


def raw_data(layout: Layout, call: Call, user_sites: Mapping[str, Values]) -> Data:
    """Return the data with NaN in gaps, and with the model's own sizes and dispersions there."""
    return read_raw_data(layout.outcome, record_model(call, reference_values(layout, user_sites)))


def _leaves(record: Record) -> Any:
    """Return the arrays that a model may have closed over."""
    sites = [(site.fn, site.value) for site in record.sites.values()]
    definitions = (declared.definition for declared in record.components.values())
    return sites, [(each[:3], dict(each.settings)) for each in definitions]
