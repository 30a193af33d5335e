"""The public names."""

import inspect

import smss_jax as smss
from smss_jax._jax.cached import cached_property

RESULTS = ("Backtest", "Comparison", "Evidence", "Impact", "MixturePosterior", "Result")
RESULTS += ("PanelResult", "SystemResult")
RESULTS += ("ConvergenceWarning", "DominatedMeanWarning", "Interrupted")
"""Classes that users receive and never construct."""


def names():
    """Each function and class, and each method and property of a result."""
    found = {}
    for prefix, module in (("", smss), ("kernels.", smss.kernels), ("plots.", smss.plots)):
        found |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name in RESULTS:
        ours = [each for each in found[name].__mro__ if each.__module__.startswith("smss_jax")]
        for key, member in (item for each in ours[::-1] for item in vars(each).items()):
            if not key.startswith("_"):
                cached = isinstance(member, cached_property)
                found[f"{name}.{key}"] = property(member.func) if cached else member
    return {name: each for name, each in found.items() if not inspect.ismodule(each)}
