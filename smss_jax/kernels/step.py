"""What a Gibbs step is, and how steps make up a sweep."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Self

from jax import Array

from smss_jax.kernels.augmentation import OnPseudoObservations
from smss_jax.kernels.base import Sweep
from smss_jax.kernels.chain import Chain, Update
from smss_jax.ssm import Layout, Parameters, StateSpace
from smss_jax.ssm.falling import given_falling, narrow_parameters, widened


class Step(Sweep):
    """One Gibbs step.

    In `SMSS(model, steps=[...])` it needs no model. Given one, it runs alone under `MCMC`, and
    the sites that it does not draw stay at `init_params`.
    """

    needs_normal = False
    """Whether it takes the observations to be normal. If so, it must be reversible."""

    holds_falling = False
    """Whether it runs given any falling blocks, whose many columns would make its passes slow."""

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


class GivenFalling(NamedTuple):
    """A step that sees only the system which is left given the falling blocks."""

    step: Step

    @property
    def needs_normal(self) -> bool:
        return self.step.needs_normal

    def update(self, key: Array, chain: Chain, system: StateSpace) -> Chain:
        """Apply the step to the other parameters."""
        layout, whole = system.layout, chain.params
        started = narrow_parameters(whole._replace(included=chain.adaptation.started), layout)
        adaptation = chain.adaptation._replace(started=started.included)
        narrow = Chain(narrow_parameters(whole, layout), adaptation, chain.diagnostics)
        moved = self.step.update(key, narrow, given_falling(system, whole))
        adaptation = moved.adaptation._replace(started=chain.adaptation.started)
        return Chain(widened(moved.params, whole, layout), adaptation, moved.diagnostics)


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
    used, falls = (step.beside(drawn) for step in steps if step.draws(layout)), layout.traits.falls
    working: list[Step | GivenFalling] = [
        GivenFalling(step) if step.holds_falling and falls.any() else step for step in used
    ]
    for normal, run in itertools.groupby(working, lambda step: step.needs_normal):
        own, augmented = tuple(run), normal and layout.family.uniforms
        updates += [OnPseudoObservations(own, laplace, correct)] if augmented else own
    return tuple(updates)
