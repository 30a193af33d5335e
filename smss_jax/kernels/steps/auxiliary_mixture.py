"""The step that chooses how other families are made normal; see `kernels.augmentation`."""

from collections.abc import Callable

from smss_jax.kernels.chain import Update
from smss_jax.kernels.step import Step, compose
from smss_jax.kernels.steps.ffbs import FFBS
from smss_jax.kernels.steps.indicator_block import IndicatorBlock
from smss_jax.ssm import Layout


class AuxiliaryMixture(Step):
    """Draw the auxiliary variables that make a family normal, for the steps that need it to be.

    In `steps` it serves all such steps, wherever it stands. On its own it runs the published ones.

    Args:
        model: A NumPyro model, needed only to run the step on its own.
        laplace: Replace auxiliary variables by a Laplace approximation as far as the correction
            still accepts. False is the published scheme.
        correct: Accept each step on the true likelihood. False augments every observation and
            gives the paper's approximate posterior, which is wrong beside an extreme count.

    Examples:
        >>> from smss_jax import kernels
        >>> def model(y):
        ...     eta = smss.level("level", len(y), initial=smss.Flat(), scale=smss.SpikeSlab(0.1))
        ...     numpyro.sample("y", dist.Poisson(jnp.exp(eta)), obs=y)
        >>> steps = [kernels.AuxiliaryMixture(laplace=False), kernels.CollapsedMove()]
        >>> kernel = smss.SMSS(model, steps=steps)
    """

    def __init__(
        self, model: Callable | None = None, *, laplace: bool = True, correct: bool = True
    ) -> None:
        super().__init__(model)
        self.laplace, self.correct = laplace, correct

    def draws(self, layout: Layout) -> set[str]:
        return {"auxiliary variables"} if layout.family.uniforms else set()

    def updates(self, layout: Layout) -> tuple[Update, ...]:
        return compose([IndicatorBlock(), FFBS()], layout, self.laplace, self.correct)
