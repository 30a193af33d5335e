"""What a Gibbs step is, and how steps make up a sweep."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Self

from jax import Array

from smss_jax.kernels.augmentation import OnPseudoObservations
from smss_jax.kernels.base import Sweep
from smss_jax.kernels.chain import Chain, Update
from smss_jax.ssm import Layout, Parameters, StateSpace


class Step(Sweep):
    """One Gibbs step.

    In `SMSS(model, steps=[...])` it needs no model. Given one, it runs alone under `MCMC`, and
    the sites that it does not draw stay at `init_params`.
    """

    needs_normal = False
    """Whether it takes the observations to be normal. If so, it must be reversible."""

    def __init__(self, model: Callable | None = None) -> None:
        super().__init__(model)

    def draws(self, layout: Layout) -> set[str]:
        """Name the parts of this model that the step draws; none if it has nothing to do."""
        raise NotImplementedError

    def move(self, key: Array, params: Parameters, system: StateSpace) -> Parameters:
        """Draw new parameters. A step that tunes itself defines `update` instead."""
        raise NotImplementedError

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        """Apply the step to a chain, for a system at the chain's parameters."""
        return chain._replace(params=self.move(key, chain.params, system))

    def beside(self, drawn: set[str]) -> Self:
        """Return the step, without a model, as it runs in a sweep that draws these parts."""
        return self.wrap_model(lambda _: None)

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        return compose([self], layout)

    # Steps are compared by their settings, so that equal sweeps share compiled code.
    def __repr__(self) -> str:
        hidden = "_layouts", "_has_deterministic"
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if k not in hidden)
        return f"{type(self).__name__}({', '.join(settings)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))


def compose(
    steps: Sequence[Step],
    layout: Layout,
    laplace: bool = True,
    correct: bool = True,
    others: Collection[str] = (),
) -> tuple[Update, ...]:
    """Return a sweep's updates. Each run of steps that need normal data gets auxiliaries.

    `others` names what further moves of the sweep draw.
    """
    drawn = set(others).union(*(step.draws(layout) for step in steps))
    updates: list[Update] = []
    working = (step.beside(drawn) for step in steps if step.draws(layout))
    for normal, run in itertools.groupby(working, lambda step: step.needs_normal):
        own, augmented = tuple(run), normal and layout.family.uniforms
        updates += [OnPseudoObservations(own, laplace, correct)] if augmented else own
    return tuple(updates)
