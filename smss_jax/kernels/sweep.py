"""One sweep over a model's linear predictors: the only one, or a logit for each category."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax.loops import log_total_exp
from smss_jax.kernels.chain import Chain, at_chain, signal
from smss_jax.ssm.system import Group, Layout, Problem

Update = Callable[[Array, Chain, Problem], Chain]
"""A step: it leaves the posterior invariant on its own. Equal steps share compiled code."""


@jax.tree_util.register_static
class Plan(NamedTuple):
    """What `init` found out. As a static part of the state, a new one compiles anew."""

    layouts: tuple[Layout, ...]
    updates: tuple[tuple[Update, ...], ...]
    """For each layout."""
    repeats: bool
    """Whether the steps may run for several rounds in a sweep."""
    associative: bool


def _apply(
    updates: tuple[Update, ...], repeats: bool, key: Array, chain: Chain, problem: Problem
) -> tuple[Array, Chain]:
    def one_round(_: int, carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        (key, *keys), chain = jax.random.split(carry[0], len(updates) + 1), carry[1]
        for update, own in zip(updates, keys, strict=True):
            chain = update(own, chain, at_chain(problem, chain))
        return key, chain

    if repeats:
        key, chain = lax.fori_loop(0, chain.approximation.rounds, one_round, (key, chain))
    else:
        key, chain = one_round(0, (key, chain))
    return key, chain._replace(iteration=chain.iteration + (chain.iteration < chain.num_warmup))


def _form(problem: Problem) -> tuple:
    """All that the compiled sweep depends on. Names are no part of it."""

    def blank(group: Group | None) -> Group | None:
        return group and replace(group, site="", indicator=group.indicator and "indicator")

    layout, names = problem.layout, [part.name for part in problem.layout.parts]
    parts = [
        replace(
            p,
            name="",
            initial=blank(p.initial),
            scale=blank(p.scale),
            states_site=None,
            start_site=None,
        )
        for p in layout.parts
    ]
    unknowns = [(names.index(each.part), *each[2:]) for each in layout.unknowns + layout.hypers]
    leaves, tree = jax.tree.flatten(replace(problem, layout=None))  # type: ignore[arg-type]
    return parts, unknowns, layout.patterns, tree, [np.shape(leaf) for leaf in leaves]


def _with_logit(logits: Array, own: Array, chain: Chain, problem: Problem) -> Array:
    moved = signal(chain, at_chain(problem, chain))
    return jnp.where(own[:, None], problem.offset + moved, logits)


def _visit(apply: Callable, tree: Any, carry: tuple, each: tuple) -> tuple[tuple, Chain]:
    """Sweep one category against the rest, whose logits become part of its offset."""
    (key, logits), (own, chain, leaves) = carry, each
    problem = jax.tree.unflatten(tree, leaves)
    rivals = log_total_exp(jnp.where(own[:, None], -jnp.inf, logits))
    key, chain = apply(key, chain, replace(problem, offset=problem.offset - rivals))
    return (key, _with_logit(logits, own, chain, problem)), chain


def sweep(
    plan: Plan, key: Array, chains: tuple[Chain, ...], problems: tuple[Problem, ...]
) -> tuple[Array, tuple[Chain, ...]]:
    """Apply each step once to each predictor. Returns the next key too."""
    if problems[0].offsets is None:
        key, chain = _apply(plan.updates[0], plan.repeats, key, chains[0], problems[0])
        return key, (chain,)
    logits = problems[0].offsets.T
    owns = [np.arange(len(logits)) == layout.outcome.category for layout in plan.layouts]
    for each in zip(owns, chains, problems, strict=True):
        logits = _with_logit(logits, *each)
    moved: list[Chain] = []
    # Categories that are modelled alike run in a loop, so that their sweep compiles once.
    for _, group in itertools.groupby(range(len(chains)), lambda k: _form(problems[k])):
        run = list(group)
        inputs = [(owns[k], chains[k], jax.tree.leaves(problems[k])) for k in run]
        apply = partial(_apply, plan.updates[run[0]], plan.repeats)
        visit = partial(_visit, apply, jax.tree.structure(problems[run[0]]))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *inputs)
        (key, logits), stacked = lax.scan(visit, (key, logits), stacked)
        moved += [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(run))]
    return key, tuple(moved)
