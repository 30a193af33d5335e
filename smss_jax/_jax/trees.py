"""Trees whose leaves have the same order in every process.

NumPyro flattens a distribution in the order of a set, which changes with Python's hash seed.
"""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Fields:
    """A distribution taken apart into its class and its named fields."""

    data: dict[str, Any]
    kind: type[Distribution] = field(metadata={"static": True})
    static: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def unfolded(tree: Any) -> Any:
    """Return the tree with each distribution replaced by its fields, ordered by name."""

    def unfold(node: Any) -> Any:
        if not isinstance(node, Distribution):
            return node
        data, static = node.tree_flatten()
        named = dict(zip(node.gather_pytree_data_fields(), data, strict=True))
        rest = sorted(zip(node.gather_pytree_aux_fields(), static, strict=True))
        return _Fields(unfolded(named), type(node), tuple(rest))

    return jax.tree.map(unfold, tree, is_leaf=lambda node: isinstance(node, Distribution))


def folded(tree: Any) -> Any:
    """Rebuild the distributions in a tree that `unfolded` has taken apart."""

    def fold(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        data, static = folded(node.data), dict(node.static)
        return node.kind.tree_unflatten(
            tuple(static[name] for name in node.kind.gather_pytree_aux_fields()),
            tuple(data[name] for name in node.kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(fold, tree, is_leaf=lambda node: isinstance(node, _Fields))


T = TypeVar("T")


def choose(first: Array, one: T, other: T) -> T:
    """Return the tree `one` if `first` is true and otherwise `other`, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)
