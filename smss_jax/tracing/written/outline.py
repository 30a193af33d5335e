"""The names, kinds and shapes of a model's sites, found if possible without computing anything."""

from typing import NamedTuple

import jax
import numpy as np
from numpyro.distributions import Unit

from smss_jax._jax import is_traced
from smss_jax._jax.graphs import graph_of
from smss_jax.model.distributions import Shape, unwrap
from smss_jax.model.families import families_of
from smss_jax.model.families.logit import BY_PROBABILITY
from smss_jax.model.normals import is_normal, standard_shape
from smss_jax.ssm.layout import Outcome
from smss_jax.tracing.recording import Call, Record, Site, record_model


class Outline(NamedTuple):
    """What the search for linear sites needs to know of a model."""

    outcome: Outcome | None
    """None unless the model observes one series of a known family, and has no discrete site."""
    length: int
    by_probability: bool
    latent: dict[str, Shape]
    normal: dict[str, Shape]
    """The latent sites that may be normal, with the shapes of their standard normals."""
    additive: dict[str, Shape]
    volatilities: dict[str, Shape]
    observed: int
    """How many sites have data."""
    loops: bool = False


def observed_sites(record: Record) -> list[Site]:
    """Return the sites that have data, with the largest first."""
    given = (x for x in record.sites.values() if x.given and not isinstance(unwrap(x.fn).fn, Unit))
    return sorted(given, key=lambda site: -np.size(site.value))


def is_one_series(site: Site) -> bool:
    """Say whether a site's data has one axis, and its distribution no other."""
    return np.ndim(site.value) == 1 and site.fn.shape() in ((), np.shape(site.value))


def _outline(record: Record) -> Outline:
    """Describe one run of a model."""
    latent = {name: site for name, site in record.sites.items() if not site.given}
    outcome, length, by_probability = None, 0, False
    for site in observed_sites(record)[:1]:
        fn, discrete = unwrap(site.fn).fn, any(x.fn.support.is_discrete for x in latent.values())
        for family in families_of(fn)[: not discrete]:
            if np.size(site.value) and (family.link == "softmax" or is_one_series(site)):
                outcome, length = Outcome(site.name, family), len(site.value)
                by_probability = type(fn) in BY_PROBABILITY
    normal = {
        name: standard_shape(site.fn, np.shape(site.value))
        for name, site in latent.items()
        if is_normal(site.fn) and np.size(site.value) and not (site.scaled or site.parameter)
    }
    additive, volatilities = (
        {name: record.components[name].definition.matrices.design.shape[:1] for name in names}
        for names in (record.additive, record.volatilities)
    )
    if any(len(each.definition.matrices.design) != length for each in record.components.values()):
        outcome = None
    shapes = {name: np.shape(site.value) for name, site in latent.items()}
    count = len(observed_sites(record))
    return Outline(outcome, length, by_probability, shapes, normal, additive, volatilities, count)


def outline(call: Call) -> Outline:
    """Return the outline of a model."""
    found = []

    def run() -> list:
        found.append(_outline(record := record_model(call, {}, None)))
        sites = [(site.fn, site.value) for site in record.sites.values()]
        return [x for x in jax.tree.leaves((sites, record.deterministic)) if is_traced(x)]

    try:
        operations = graph_of(jax.make_jaxpr(run)())[0].operations
    except Exception:
        operations = None
    if operations is None:
        # A model that cannot be traced may still run. One that cannot raises its own error here.
        return _outline(record_model(call, {}))
    return found[0]._replace(loops=any(x.name in ("scan", "while", "cond") for x in operations))
