"""Which parts of a time series exist and which change over time, with probabilities."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smss_jax import kernels
    from smss_jax.compare.comparison import Comparison, compare_models
    from smss_jax.compare.evidence import ConvergenceWarning, Evidence
    from smss_jax.kernels.smss import SMSS
    from smss_jax.modelling.calendar_effects import holiday, leap_year, trading_days
    from smss_jax.modelling.component import component
    from smss_jax.modelling.harmonics import harmonics
    from smss_jax.modelling.noise import noise
    from smss_jax.modelling.priors import Flat, Fractional, SpikeSlab
    from smss_jax.modelling.regression import regression
    from smss_jax.modelling.shrinkage import DoubleGamma, Horseshoe, Lasso, TripleGamma
    from smss_jax.modelling.stationary import autoregressive, cycle
    from smss_jax.modelling.structural import intervention, level, seasonal, slope
    from smss_jax.modelling.volatility import volatility
    from smss_jax.results import plots
    from smss_jax.results.heavy_tails import DominatedMeanWarning
    from smss_jax.results.hindsight import Backtest
    from smss_jax.results.impact import Impact
    from smss_jax.results.mixture import MixturePosterior
    from smss_jax.results.result import Result
    from smss_jax.results.system import SystemResult
    from smss_jax.workflows.augmentation import data_augmentation
    from smss_jax.workflows.evidence import evidence, sensitivity
    from smss_jax.workflows.fit import fit
    from smss_jax.workflows.loading import load
    from smss_jax.workflows.many import search_many
    from smss_jax.workflows.search import search
    from smss_jax.workflows.source import Interrupted
    from smss_jax.workflows.systems import cholesky_sv, tvp_var
    from smss_jax.workflows.tvp import tvp

__all__ = [
    "SMSS",
    "Backtest",
    "Comparison",
    "ConvergenceWarning",
    "DominatedMeanWarning",
    "DoubleGamma",
    "Evidence",
    "Flat",
    "Fractional",
    "Horseshoe",
    "Impact",
    "Interrupted",
    "Lasso",
    "MixturePosterior",
    "Result",
    "SpikeSlab",
    "SystemResult",
    "TripleGamma",
    "autoregressive",
    "cholesky_sv",
    "compare_models",
    "component",
    "cycle",
    "data_augmentation",
    "evidence",
    "fit",
    "harmonics",
    "holiday",
    "intervention",
    "kernels",
    "leap_year",
    "level",
    "load",
    "noise",
    "plots",
    "regression",
    "search",
    "search_many",
    "seasonal",
    "sensitivity",
    "slope",
    "trading_days",
    "tvp",
    "tvp_var",
    "volatility",
]

# Names load on first use, so that the command can answer `--help` without importing JAX.
_PACKAGES = {"kernels": "kernels", "plots": "results.plots"}
_MODULES = {
    "kernels.smss": ("SMSS",),
    "modelling.calendar_effects": ("holiday", "leap_year", "trading_days"),
    "modelling.component": ("component",),
    "modelling.harmonics": ("harmonics",),
    "modelling.noise": ("noise",),
    "modelling.priors": ("Flat", "Fractional", "SpikeSlab"),
    "modelling.regression": ("regression",),
    "modelling.stationary": ("autoregressive", "cycle"),
    "modelling.structural": ("intervention", "level", "seasonal", "slope"),
    "modelling.shrinkage": ("DoubleGamma", "Horseshoe", "Lasso", "TripleGamma"),
    "modelling.volatility": ("volatility",),
    "compare.comparison": ("Comparison", "compare_models"),
    "compare.evidence": ("ConvergenceWarning", "Evidence"),
    "results.mixture": ("MixturePosterior",),
    "workflows.augmentation": ("data_augmentation",),
    "workflows.evidence": ("evidence", "sensitivity"),
    "results.result": ("Result",),
    "results.system": ("SystemResult",),
    "workflows.systems": ("cholesky_sv", "tvp_var"),
    "workflows.tvp": ("tvp",),
    "results.heavy_tails": ("DominatedMeanWarning",),
    "results.hindsight": ("Backtest",),
    "results.impact": ("Impact",),
    "workflows.loading": ("load",),
    "workflows.source": ("Interrupted",),
    "workflows.many": ("search_many",),
    "workflows.fit": ("fit",),
    "workflows.search": ("search",),
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{_PACKAGES[name]}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
