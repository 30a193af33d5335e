"""The Gibbs steps, each a NumPyro `MCMCKernel` around a pure function."""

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

__all__ = [
    "FFBS",
    "AuxiliaryMixture",
    "BreakMove",
    "CoefficientMove",
    "CollapsedMove",
    "Dispersion",
    "FallingMove",
    "InclusionRates",
    "IndicatorBlock",
    "Interweave",
    "NoiseHierarchy",
    "OutlierMove",
    "OutlierScan",
    "ShrinkageHierarchy",
    "SignSwitch",
    "StartVariance",
    "Stretch",
    "ValueMove",
    "Volatility",
]
