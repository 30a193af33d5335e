"""Hand the sites that the engine does not own to NUTS, through `numpyro.infer.Gibbs`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS, Gibbs, init_to_median
from numpyro.infer.gibbs import GibbsState, with_conditioning
from numpyro.primitives import Messenger
from numpyro.util import is_prng_key

from smss_jax._jax import Values, as_float
from smss_jax.kernels.base import State, Sweep
from smss_jax.model.components.volatility import zero_gaps
from smss_jax.model.distributions import unwrap
from smss_jax.ssm import StateSpace
from smss_jax.tracing.reader import TracedModel


class Shared(NamedTuple):
    """The state of a chain that two kernels share."""

    z: dict[str, Array]
    effects: dict[str, Array]
    accept_prob: Array
    correction_rate: Array
    diverging: Array
    blocks: GibbsState
    rng_key: Array


class _MaskGaps(Messenger):
    """Take NaN in the observed site for a gap, as the engine does."""

    def __init__(self, system: StateSpace, fn: Callable) -> None:
        self.layout, self.probability = system.layout, system.priors.probability
        super().__init__(fn)

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and msg["name"] == self.layout.observed:
            fn, mask = unwrap(msg["fn"])
            values = as_float(msg["value"])
            seen = mask & ~jnp.isnan(values).reshape(len(values), -1).any(1)
            if self.layout.volatility:
                seen &= ~zero_gaps(jnp.where(seen, values, jnp.nan), self.probability)
            msg["fn"] = fn.mask(seen)
            feasible = fn.support.feasible_like(jnp.zeros(values.shape))
            filled = jnp.where(seen, values.T, feasible.T).T
            msg["value"] = filled.astype(int) if fn.support.is_discrete else filled


class WithNUTS:
    """A Gibbs sweep given the model's own sites, and then NUTS on those given the rest.

    In this order `Gibbs` renews NUTS's cached gradient just before it is used, so it is right even
    if the data has changed since the last round.
    """

    def __init__(self, kernel: Sweep, traced: TracedModel) -> None:
        layout, sites = traced.layout, traced.record.all_sites
        if discrete := [name for name in layout.user_sites if sites[name].fn.support.is_discrete]:
            raise ValueError(
                f"The sites {discrete} are discrete, so NUTS cannot sample them. Condition on "
                "them, or give them to DiscreteGibbs in a numpyro.infer.Gibbs of your own."
            )
        ours = kernel.wrap_model(partial(_MaskGaps, traced.system))
        nuts = NUTS(ours.model, init_strategy=init_to_median)
        self.gibbs = Gibbs([(ours, None), (nuts, layout.user_sites)])
        self.supports = {name: sites[name].fn.support for name in layout.user_sites}
        self.components = set(traced.record.components)
        self.fixed = self.components | {name for name, site in sites.items() if site.given}

    def _shared(self, blocks: GibbsState, key: Array, args: tuple, kwargs: Any) -> Shared:
        """Gather the states of both kernels into one, with NUTS's sites on their supports."""
        ours, theirs = blocks.block_states
        own = {name: value for name, value in ours.z.items() if name not in self.components}
        constrain = self.gibbs.blocks[1][0].get_constrain_fn(args, with_conditioning(kwargs, own))
        values = constrain(theirs.z)
        z = ours.z | {name: values[name] for name in self.supports}
        return Shared(
            z, ours.effects, ours.accept_prob, ours.correction_rate, theirs.diverging, blocks, key
        )

    def init(
        self, start: State, num_warmup: int, values: Mapping[str, Values], args: tuple, kwargs: Any
    ) -> Shared:
        """Make both kernels' first states. `values` hold all of the model's own sites or none."""

        def one(key: Array, own: dict[str, Array], values: Mapping[str, Values]) -> Shared:
            key, init_key = jax.random.split(key)
            params = {name: value for name, value in own.items() if name not in self.fixed}
            if given := [name for name in self.supports if name in values]:
                if len(given) < len(self.supports):
                    raise ValueError(f"init_params needs all of {list(self.supports)} or none.")
                params |= {name: biject_to(self.supports[name]).inv(values[name]) for name in given}
            blocks = self.gibbs.init(init_key, num_warmup, params, args, kwargs)
            return self._shared(blocks, key, args, kwargs)

        begin = one if is_prng_key(start.rng_key) else jax.vmap(one)
        return begin(start.rng_key, start.z, values)

    def sample(self, state: Shared, args: tuple, kwargs: Any) -> Shared:
        """Advance one chain, or several, by one round of both kernels."""

        def one(state: Shared) -> Shared:
            # MCMC renews only the outer key when a run is continued, so all keys come from it.
            key, *keys = jax.random.split(state.rng_key, 3)
            pairs = zip(state.blocks.block_states, keys, strict=True)
            rekeyed = tuple(block._replace(rng_key=own) for block, own in pairs)
            blocks = state.blocks._replace(block_states=rekeyed)
            return self._shared(self.gibbs.sample(blocks, args, kwargs), key, args, kwargs)

        return (one if is_prng_key(state.rng_key) else jax.vmap(one))(state)
