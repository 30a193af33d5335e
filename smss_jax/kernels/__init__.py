"""The Gibbs steps, each a NumPyro `MCMCKernel` around a pure function."""

from smss_jax.kernels.auxiliary_mixture import AuxiliaryMixture
from smss_jax.kernels.coefficient_move import CoefficientMove
from smss_jax.kernels.collapsed_move import CollapsedMove
from smss_jax.kernels.dispersion import Dispersion
from smss_jax.kernels.ffbs import FFBS
from smss_jax.kernels.inclusion_rates import InclusionRates
from smss_jax.kernels.indicator_block import IndicatorBlock
from smss_jax.kernels.interweave import Interweave
from smss_jax.kernels.noise_hierarchy import NoiseHierarchy
from smss_jax.kernels.shrinkage_hierarchy import ShrinkageHierarchy
from smss_jax.kernels.sign_switch import SignSwitch
from smss_jax.kernels.start_variance import StartVariance
from smss_jax.kernels.stretch import Stretch
from smss_jax.kernels.value_move import ValueMove
from smss_jax.kernels.volatility import Volatility

__all__ = [
    "FFBS",
    "AuxiliaryMixture",
    "CoefficientMove",
    "CollapsedMove",
    "Dispersion",
    "InclusionRates",
    "IndicatorBlock",
    "Interweave",
    "NoiseHierarchy",
    "ShrinkageHierarchy",
    "SignSwitch",
    "StartVariance",
    "Stretch",
    "ValueMove",
    "Volatility",
]
