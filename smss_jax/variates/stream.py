"""Random variates in compiled code, under the names of NumPy's generator."""

import jax
from jax import Array


class Stream:
    """It lets code that was written for NumPy's generator be traced. Each call takes a new key."""

    def __init__(self, key: Array) -> None:
        self._key = key

    def _next(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key

    def random(self, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(self._next(), size)

    def gumbel(self, *, size: tuple[int, ...]) -> Array:
        return jax.random.gumbel(self._next(), size)

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return jax.random.normal(self._next(), size)
