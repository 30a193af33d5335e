"""Which steps a model needs, and in what order."""

from collections.abc import Sequence

from smss_jax.kernels.step import Step
from smss_jax.kernels.steps.auxiliary_mixture import AuxiliaryMixture
from smss_jax.kernels.steps.break_move import BreakMove
from smss_jax.kernels.steps.coefficient_move import CoefficientMove
from smss_jax.kernels.steps.collapsed.step import CollapsedMove
from smss_jax.kernels.steps.dispersion import Dispersion
from smss_jax.kernels.steps.falling_move import FallingMove
from smss_jax.kernels.steps.ffbs import FFBS
from smss_jax.kernels.steps.inclusion_rates import InclusionRates
from smss_jax.kernels.steps.indicator_block import IndicatorBlock
from smss_jax.kernels.steps.interweave import Interweave
from smss_jax.kernels.steps.noise_hierarchy import NoiseHierarchy
from smss_jax.kernels.steps.outlier_move import OutlierMove, OutlierScan
from smss_jax.kernels.steps.shrinkage_hierarchy import ShrinkageHierarchy
from smss_jax.kernels.steps.sign_switch import SignSwitch
from smss_jax.kernels.steps.start_variance import StartVariance
from smss_jax.kernels.steps.stretch import Stretch
from smss_jax.kernels.steps.value_move import ValueMove
from smss_jax.kernels.steps.volatility.step import Volatility
from smss_jax.ssm import Layout


def default_steps(layout: Layout, collapsed: bool) -> list[Step]:
    """Return the steps of the collapsed sampler, or else those of the published one."""
    # The published sampler has no step for a scale whose prior is arbitrary.
    collapsed = (collapsed or bool(layout.traits.arbitrary.any())) and not layout.fractional
    inverse_gamma, shrinks = layout.traits.avoids_zero.any(), layout.traits.shrinks.any()
    # The class of the 1992 report, whose paths include their start.
    dynamic_linear = bool(inverse_gamma and not (shrinks or layout.fractional))
    dynamic_linear &= not any(part.random_start for part in layout.parts)
    core: list[Step] = [IndicatorBlock(), FFBS(with_initial=dynamic_linear)]
    last: list[Step] = []
    if collapsed and layout.num_scales:
        core, last = [CoefficientMove(), CollapsedMove()], [Stretch()]
    if inverse_gamma or (shrinks and not last):
        last.append(Interweave())
    return [
        InclusionRates(),
        Dispersion(),
        OutlierMove(),
        AuxiliaryMixture(laplace=collapsed),
        NoiseHierarchy(),
        *[ValueMove()] * collapsed,
        *core,
        FallingMove(),
        OutlierScan(),
        BreakMove(),
        Volatility(collapsed=collapsed),
        *last,
        ShrinkageHierarchy(),
        StartVariance(),
        SignSwitch(),
    ]


def check_complete(steps: Sequence[Step], layout: Layout) -> None:
    """Refuse steps that leave a part of the model where it starts."""
    optional = {"signs", "centred scales", "separable scales", "shrunken values"}
    drawn = optional.union(*(step.draws(layout) for step in steps))
    for needed in default_steps(layout, collapsed=False):
        if missing := needed.draws(layout) - drawn:
            raise ValueError(
                f"No step draws the {' or the '.join(sorted(missing))} of this model, so the "
                f"posterior would be wrong. Add {type(needed).__name__} to steps."
            )
