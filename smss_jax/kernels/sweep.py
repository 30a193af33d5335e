"""One sweep over a model's linear predictors: the only one, or a logit for each category."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import Values, fusible
from smss_jax.kernels.chain import Chain, Update
from smss_jax.ssm import StateSpace
from smss_jax.ssm.layout import Layout
from smss_jax.ssm.panel import form
from smss_jax.ssm.parameters import at_parameters, predictor


class OwnPlan(NamedTuple):
    """How the model's own sites are drawn."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    """The sites that the engine has not taken over, with the shapes of their coordinates."""
    held: tuple[bool, ...]
    """Whether each coordinate is drawn given the innovations, and not with them integrated out."""
    rebuild: bool
    """Whether any of the former changes the dynamics."""
    normal: tuple[str, ...]
    """The normal sites that the engine has taken over."""
    counts: tuple[int, int, int]
    """Their `NormalSites.counts`."""
    imputed: str | None
    """The site that `obs_mask` makes for the missing values."""
    laplace: bool


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """What `init` found out. As a static part of the state, a new one compiles anew."""

    layouts: tuple[Layout, ...]
    updates: tuple[tuple[Update, ...], ...]
    """The updates of a sweep, for each layout."""
    repeats: bool
    """Whether the steps may run for several rounds in a sweep."""
    associative: bool
    own: OwnPlan | None = None


def apply_updates(
    updates: tuple[Update, ...], repeats: bool, key: Array, chain: Chain, system: StateSpace
) -> tuple[Array, Chain]:
    """Run one predictor's updates for one sweep. Return the next key and the chain."""

    def one_round(_: int, carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        (key, *keys), chain = jax.random.split(carry[0], len(updates) + 1), carry[1]
        for update, own in zip(updates, keys, strict=True):
            chain = update.update(own, chain, at_parameters(system, chain.params))
        return key, chain

    if repeats and updates:
        rounds = chain.adaptation.approximation.rounds
        key, chain = lax.fori_loop(0, rounds, one_round, (key, chain))
    else:
        key, chain = one_round(0, (key, chain))
    return key, chain.adapted(iteration=chain.adaptation.iteration + 1)


def _with_logit(logits: Array, own: Values, chain: Chain, system: StateSpace) -> Array:
    """Return the logits with the row `own` set to the chain's linear predictor."""
    moved = predictor(chain.params, at_parameters(system, chain.params))
    return jnp.where(own[:, None], moved, logits)


def _visit(apply: Callable, tree: Any, carry: tuple, each: tuple) -> tuple[tuple, Chain]:
    """Sweep one category against the rest, whose logits become part of its offset."""
    (key, logits), (own, chain, leaves) = carry, each
    system = jax.tree.unflatten(tree, leaves)
    rivals = fusible.logsumexp(jnp.where(own[:, None], -jnp.inf, logits))
    key, chain = apply(key, chain, system.with_data(offset=system.data.offset - rivals))
    return (key, _with_logit(logits, own, chain, system)), chain


def sweep(
    plan: Plan, key: Array, chains: tuple[Chain, ...], systems: tuple[StateSpace, ...]
) -> tuple[Array, tuple[Chain, ...]]:
    """Apply each step once to each predictor. Returns the next key too."""
    if systems[0].data.logits is None:
        key, chain = apply_updates(plan.updates[0], plan.repeats, key, chains[0], systems[0])
        return key, (chain,)
    logits = systems[0].data.logits.T
    owns = [np.arange(len(logits)) == layout.outcome.category for layout in plan.layouts]
    for each in zip(owns, chains, systems, strict=True):
        logits = _with_logit(logits, *each)
    moved: list[Chain] = []
    # Categories that are modelled alike run in a loop, so that their sweep compiles once.
    for _, group in itertools.groupby(range(len(chains)), lambda k: form(systems[k])):
        run = list(group)
        inputs = [(owns[k], chains[k], jax.tree.leaves(systems[k])) for k in run]
        apply = partial(apply_updates, plan.updates[run[0]], plan.repeats)
        visit = partial(_visit, apply, jax.tree.structure(systems[run[0]]))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *inputs)
        (key, logits), stacked = lax.scan(visit, (key, logits), stacked)
        moved += [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(run))]
    return key, tuple(moved)
