"""Take one member out of a batch of distributions, and make a batch out of members."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from smss_jax._jax import Values, namespace
from smss_jax.model.distributions import Shape


def member_of(fn: dist.Distribution, member: Values, rank: int | None = None) -> dist.Distribution:
    """Index a distribution along the first of `rank` batch axes, by default of all that it has."""
    rank = len(fn.batch_shape) if rank is None else rank
    if len(fn.batch_shape) > rank:
        raise TypeError(
            f"A {type(fn).__name__} inside another distribution cannot differ among the series of "
            "a plate. Make the components in a loop."
        )
    if len(fn.batch_shape) < rank or not rank:
        return fn
    if isinstance(fn, dist.ExpandedDistribution):
        return member_of(fn.base_dist, member, rank).expand(fn.batch_shape[1:])

    def part(value: Values, event_dim: int = 0) -> Values:
        if isinstance(value, dist.Distribution):
            return member_of(value, member, rank + max(fn.event_dim - value.event_dim, 0))
        if isinstance(value, list):
            return [part(each) for each in value]
        if isinstance(value, constraints.Constraint | Transform):
            return jax.tree.map(part, value)
        if not isinstance(value, np.ndarray | jax.Array) or value.ndim < rank + event_dim:
            return value
        value = namespace(value).asarray(value)
        return value[0] if len(value) == 1 else namespace(value, member).asarray(value)[member]

    # NumPyro has no public way to index a distribution.
    own = copy.copy(fn)
    for key, value in vars(fn).items():
        rule = fn.arg_constraints.get(key, constraints.real)
        vars(own)[key] = part(value, 0 if constraints.is_dependent(rule) else rule.event_dim)
    own._batch_shape = fn.batch_shape[1:]
    return own


def without_reshaping(fn: dist.Distribution) -> dist.Distribution:
    """Return the same distribution of independent numbers, with all its axes as batch axes."""
    shape = fn.shape()
    while isinstance(fn, dist.Independent | dist.ExpandedDistribution):
        fn = fn.base_dist
    return fn.expand(shape[: len(shape) - fn.event_dim])


class Stacked(dist.Distribution):
    """Independent members along a first axis, from a distribution that `jax.vmap` has returned."""

    pytree_data_fields = ("members",)

    def __init__(self, members: dist.Distribution, size: int) -> None:
        self.members = members
        super().__init__((size,), members.shape())

    @property
    def support(self) -> constraints.Constraint:
        def aligned(bound: Values) -> Values:
            if not (shape := np.shape(bound)):
                return bound
            return jnp.reshape(
                bound, (shape[0], *[1] * (self.event_dim + 1 - len(shape)), *shape[1:])
            )

        own = self.members.support
        if any(map(np.ndim, jax.tree.leaves(own))):
            own = jax.tree.map(aligned, own)
        further = self.event_dim - own.event_dim
        return constraints.independent(own, further) if further else own

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        draw = jax.vmap(lambda fn, own: fn.sample(own, sample_shape), out_axes=len(sample_shape))
        return draw(self.members, jax.random.split(key, self.batch_shape[0]))

    def log_prob(self, value: Values) -> Array:
        def one(fn: dist.Distribution, own: Array) -> Array:
            return fn.to_event(len(fn.batch_shape)).log_prob(own)

        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        axis = value.ndim - len(self.shape())
        return jax.vmap(one, (0, axis), axis)(self.members, value)
