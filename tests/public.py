"""The public names, and the description of them that `interface.json` pins."""

import argparse
import dataclasses
import inspect

from numpyro.infer.mcmc import MCMCKernel

import smss_jax as smss
from smss_jax._jax.cached import cached_property
from smss_jax.cli.flags import _parser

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


def _parameter(place, parameter):
    where = {
        parameter.POSITIONAL_ONLY: f"position {place} only",
        parameter.POSITIONAL_OR_KEYWORD: f"position {place}",
    }.get(parameter.kind, parameter.kind.description)
    default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
    return f"{parameter.name}{default} ({where})"


def _flag(action):
    facts = {key: getattr(action, key) for key in ("nargs", "const", "default")}
    spelt = " ".join(action.option_strings) or action.dest
    words = ", ".join(f"{key} {value!r}" for key, value in facts.items() if value is not None)
    return [f"{spelt} ({words or 'one value'})", *(f"{spelt} {c}" for c in action.choices or ())]


def interface():
    """For each name and command, the facts on which a program may rely."""
    found = {}
    for name, each in names().items():
        if name in RESULTS:
            own = dataclasses.fields(each) if dataclasses.is_dataclass(each) else ()
            found[name] = [field.name for field in own if not field.name.startswith("_")]
        elif isinstance(each, property):
            found[name] = ["property"]
        else:
            parameters = [
                p for p in inspect.signature(each).parameters.values() if p.name != "self"
            ]
            found[name] = [_parameter(*pair) for pair in enumerate(parameters)]
            if inspect.isclass(each) and issubclass(each, MCMCKernel):
                found[name].append("MCMCKernel")
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        found[f"smss-jax {name}"] = [fact for action in parser._actions for fact in _flag(action)]
    return found
