"""The seam between the ways to get a posterior and everything that comes after them."""

from collections.abc import Callable, Sequence
from typing import Any

from smss_jax.inference.gibbs import gibbs
from smss_jax.inference.independence.method import independence
from smss_jax.inference.labelling import Samples
from smss_jax.inference.model import Model
from smss_jax.inference.moving import moving
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import showing_compilation

Method = Callable[[Sequence[Model], float, Placement | None], list[Samples | None]]
"""It takes models of one shape, their share of the memory for draws, and where to run. It returns
the samples of each, or None for one that it does not suit, which then goes to the next method."""

METHODS: tuple[Method, ...] = (independence, moving, gibbs)
"""In the order in which they are tried. The last suits every model."""


def sample(
    models: Sequence[Model], share: float = 1, placement: Placement | None = None
) -> list[Samples]:
    """Return the samples of each model, by the first method that suits it."""
    found: dict[Model, Any] = dict.fromkeys(models)
    with showing_compilation(models[0].request.options.progress_bar):
        for method in METHODS:
            if left := [model for model in models if found[model] is None]:
                found |= zip(left, method(left, share, placement), strict=True)
    return list(found.values())
