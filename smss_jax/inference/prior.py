"""Draws from a model's prior, and the series that they predict."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from smss_jax._jax import Values
from smss_jax._jax.closures import Closure
from smss_jax._jax.devices import computing
from smss_jax.inference.labelling import padded
from smss_jax.inference.model import Model
from smss_jax.model.distributions import Improper, Slab, unwrap
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.model.priors.outliers import OutlierSites, SpellEffects
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.inference_data import PriorDraws
from smss_jax.posterior.predictive import Predictive
from smss_jax.tracing.reader import TracedModel
from smss_jax.tracing.recording import TRACING_LOCK
from smss_jax.tracing.scans import with_arrays


class _SizedEvents(Messenger):
    """A handler that gives events the prior of their sizes, which was taken from the series."""

    def __init__(self, traced: TracedModel) -> None:
        super().__init__()
        parts = ((each.layout.breaks, each.priors.events) for each in traced.systems)
        self.scales = {part.event_sites[2]: prior.scales for part, prior in parts if part}
        self.outlier_sizes = {
            OutlierSites.of(part.name).effects: prior.sizes
            for each in traced.systems
            for part, prior in zip(each.layout.outliers, each.priors.outliers, strict=True)
        }
        self.last: Values = None

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "control_flow":
            with_arrays(msg)
        if msg["type"] == "sample" and msg["name"] in self.scales:
            # The site before the sizes has the time and the kind of each event.
            scales = jnp.asarray(self.scales[msg["name"]])[self.last[:, 1]]
            msg["fn"] = Slab(msg["fn"].indicator, msg["fn"].sizes, scales, SIZE_DF)
        if msg["type"] == "sample" and msg["name"] in self.outlier_sizes:
            fn, sizes = msg["fn"], self.outlier_sizes[msg["name"]]
            msg["fn"] = SpellEffects(fn.spells, fn.chances, sizes, *fn.event_shape)

    def postprocess_message(self, msg: dict) -> None:
        self.last = msg["value"]


def _flat_sites(traced: TracedModel) -> list[str]:
    """Return the sites whose prior is flat, or refuse a fractional one."""
    if any(layout.fractional for layout in traced.layouts):
        raise ValueError(
            "A Fractional prior is made from the data, so it cannot be simulated from. Use "
            "SpikeSlab, or a number for slab."
        )
    sized, sites = _SizedEvents(traced).scales, traced.record.all_sites.values()
    flat = (x for x in sites if isinstance(unwrap(x.fn).fn, Improper | dist.ImproperUniform))
    return [site.name for site in flat if not site.given and site.name not in sized]


def prior_draws(model: Model, draws: Draws, count: int, seed: int) -> PriorDraws:
    """Simulate the model `count` times. A site with a flat prior takes draws of its posterior."""
    traced, rng = model.traced, np.random.default_rng(seed)
    (call, family), flat = (traced.call, traced.layout.family), _flat_sites(traced)
    rows = rng.integers(np.prod(draws.sample_shape), size=count)
    held = padded({name: np.concatenate(draws.parameters[name])[rows] for name in flat}, traced)
    logits = traced.system.data.logits
    names = {*draws.parameters, *draws.contributions.values, *draws.states.values}

    def one(key: Array, held: dict[str, Array]) -> tuple:
        seeded = handlers.seed(handlers.substitute(call.model, held), key)
        with numpyro.validation_enabled(False), handlers.trace() as sites, _SizedEvents(traced):
            seeded(*call.args, **call.kwargs)
        fn, zeros = unwrap(sites[draws.observed.site]["fn"]).fn, np.zeros(traced.layout.length)
        eta = family.predictor(fn) + (zeros if logits is None else 0 * logits)
        _, size, dispersion = family.read(fn, zeros)
        return {name: sites[name]["value"] for name in names}, eta, size + zeros, dispersion + zeros

    keys = rng.integers(2**32, size=(count, 2), dtype=np.uint32)
    with TRACING_LOCK, computing():
        found = Closure.of(jax.vmap(one), keys, held)(keys, held)
    sites, *law = jax.tree.map(lambda values: np.asarray(values)[None], found)
    with np.errstate(all="ignore"):
        series = Predictive(draws, draws.observed.values.index, *law).simulate(rng)
    return PriorDraws(sites, series, flat)
