"""Geweke's joint-distribution test, as in `geweke`, for the sweep of a panel.

The first draws come from the NumPyro model. New data come from the panel that was traced from it,
whose predictors `tests/tracing` compares with the model's.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from geweke import LARGEST_Z
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive

from smss_jax.kernels.panel.chains import PanelChain
from smss_jax.kernels.panel.plan import panel_plan
from smss_jax.kernels.panel.sweep import PanelNumbers, begin, next_panel_state
from smss_jax.ssm.parameters import current_data, predictor
from smss_jax.ssm.sites import with_sites
from smss_jax.tracing.panel.reader import trace_panel
from smss_jax.tracing.recording import Call


def _with_data(member, values):
    data = member.system.data
    observed = data.observed._replace(values=values)
    guess = member.layout.family.guess(observed)
    response = jnp.where(data.weights > 0, guess.response - data.offset, 0)
    return replace(member, system=member.system.with_data(observed=observed, response=response))


@jax.tree_util.register_pytree_node_class
class Simulated:
    """The numbers of a panel, with other observations."""

    def __init__(self, numbers: PanelNumbers, values):
        self.numbers, self.values = numbers, values
        self.rows, self.waves, self.units = numbers[1:]

    def at(self, free):
        panel, log_prior = self.numbers.at(free)
        cohorts = tuple(map(jax.vmap(_with_data), panel.cohorts, self.values))
        return panel._replace(cohorts=cohorts), log_prior

    def tree_flatten(self):
        return (self.numbers, self.values), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def _state_at(traced, state, numbers, sites):
    """The state at one draw of the model's sites. Plates are in the order of the series."""
    free = state.free
    if traced.own:
        supports = traced.supports
        free = jnp.concatenate([biject_to(supports[k]).inv(sites[k]).ravel() for k in supports])
    panel, series = numbers.at(free)[0], [[] for _ in traced.panel.cohorts]
    seen, rates = {}, jnp.asarray(state.rates)

    def moved(piece, member, params):
        nonlocal rates
        own, record = {}, piece.traced.record.all_sites
        for name in set(record) & set(sites):
            position = seen[name] = seen.get(name, -1) + 1
            stacked = jnp.ndim(sites[name]) > len(record[name].fn.shape())
            own[name] = sites[name][position] if stacked else sites[name]
        system = replace(member.system, layout=piece.traced.layout)
        params = with_sites(*jax.tree.map(jnp.asarray, (params, system)), own)
        rates = rates.at[member.pools].set(params.pool_rates)
        return params

    for piece, (cohort, position) in zip(traced.series, traced.places, strict=True):
        params = jax.tree.map(lambda x, k=position: x[k], state.chain.series[cohort].params)
        series[cohort].append(moved(piece, panel.cohorts[cohort].at(position), params))
    chain = state.chain
    for number, each in enumerate(series):
        chain = chain.with_series(number, jax.tree.map(lambda *x: jnp.stack(x), *each))
    for source, each in enumerate(zip(traced.shared, panel.shared, strict=True)):
        chain = chain.with_shared(source, moved(*each, chain.shared[source].params))
    return state._replace(chain=chain, free=free, rates=rates)


def _statistics(state, numbers, laws):
    """Bounded functions of everything that the model draws, and of how the data fit."""
    chain, found = state.chain, {"free": state.free, "rates": state.rates}
    for kind, chains in zip(PanelChain._fields, chain, strict=True):
        for number, (params, *_) in enumerate(chains):
            states = params.states[..., np.array([0, 1, -1]), :]
            own = {
                "coefficients": params.coefficients,
                "sizes": jnp.abs(params.coefficients),
                "included": 1.0 * params.included,
                "states": jnp.abs(states),
                "roughness": (jnp.diff(params.states, axis=-2) ** 2).mean(-2),
                "rest": jnp.append(params.sigma, jnp.append(params.unknowns, params.hypers)),
            }
            if kind == "series":
                own["products"] = params.coefficients[0] * params.coefficients[-1]
                own["together"] = 1.0 * params.included.prod(0)
            if params.events:
                taken = params.events.candidates >= 0
                own["events"] = jnp.append(taken.sum(-1), jnp.abs(params.events.effect))
                first = jnp.atleast_2d(params.events.candidates)
                own["coincide"] = 1.0 * ((first[0, :, None] == first[-1]) & (first[-1] >= 0)).sum()
            found |= {f"{kind} {number} {name}": value for name, value in own.items()}
    for number, (law, values) in enumerate(zip(laws, numbers.values, strict=True)):
        found[f"misfits {number}"] = law.log_prob(values)[:, np.array([0, -1])]
    return {name: jnp.arctan(jnp.ravel(value)) for name, value in found.items() if value.size}


def _laws(state, numbers):
    def one(member, chain, system):
        return predictor(chain.params, system), *current_data(chain.params, system)[1:]

    panel = numbers.at(state.free)[0]
    each = zip(panel.cohorts, state.chain.over_series(panel, one), strict=True)
    laws = [cohort.layout.family.distribution(*own) for cohort, own in each]
    for law in laws:
        if hasattr(law, "total_count"):  # NumPyro draws only for trials of an integer type
            law.total_count = law.total_count.astype(int)
    return laws


class Traced:
    """A traced panel with the supports of its own sites."""

    def __init__(self, model, data):
        self.traced = trace_panel(Call(model, data, {}))
        trace = handlers.trace(handlers.seed(model, 0)).get_trace(*data)
        shapes = self.traced.own.shapes if self.traced.own else ()
        self.supports = {name: trace[name]["fn"].support for name, _ in shapes}
        self.latent = [
            k for k, x in trace.items() if x["type"] == "sample" and not x["is_observed"]
        ]

    def __getattr__(self, name):
        return getattr(self.traced, name)


def geweke(model, data, chains=6000, rounds=4, sweep=next_panel_state, plan=None, resample=None):
    """The z score of each statistic's change, the share of chains that changed it, and the plan."""
    traced = Traced(model, data)
    plan = (plan or (lambda own: own))(panel_plan(traced.traced, True))
    prior_key, chain_key, key = jax.random.split(jax.random.key(0), 3)
    first, numbers = begin(traced.traced, plan, chain_key, 0)
    numbers, first = jax.tree.map(jnp.asarray, (numbers, first))
    count = chains * (50 if resample else 1)
    sites = jax.jit(Predictive(model, num_samples=count, return_sites=traced.latent))
    sites = sites(prior_key, *data)
    sites = resample(sites, chains) if resample else sites
    states = jax.jit(jax.vmap(partial(_state_at, traced), (None, None, 0)))(first, numbers, sites)
    states = states._replace(rng_key=jax.random.split(chain_key, chains))

    def step(each):
        key, state = each
        laws = _laws(state, numbers)
        keys = jax.random.split(key, len(laws))
        simulated = Simulated(numbers, [1.0 * x.sample(k) for x, k in zip(laws, keys, strict=True)])
        before, state = _statistics(state, simulated, laws), sweep(state, simulated)
        return state, before, _statistics(state, simulated, _laws(state, numbers))

    advance = jax.jit(lambda *each: jax.lax.map(step, each))
    for index, round_key in enumerate(jax.random.split(key, rounds)):
        states, start, after = advance(jax.random.split(round_key, chains), states)
        if index == 0:
            before = start
    scores, moved = {}, {}
    for name in before:
        change = np.asarray(after[name] - before[name])
        assert np.isfinite(change).all(), name
        scores[name] = np.abs(change.mean(0) / (change.std(0) + 1e-9) * np.sqrt(chains)).max()
        moved[name] = (np.abs(change) > 1e-9).any(1).mean()
    return scores, moved, plan


def check(model, data, **options):
    scores, moved, plan = geweke(model, data, **options)
    assert max(scores.values()) < LARGEST_Z, {k: v for k, v in scores.items() if v > 3}
    assert all(share > 0.02 for name, share in moved.items() if "misfits" in name), moved
    return plan
