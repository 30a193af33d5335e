"""Open a saved result."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any, NoReturn

import numpy as np

from smss_jax._jax.devices import computing
from smss_jax.api.fit import FIT
from smss_jax.api.panel import SEARCH_PANEL
from smss_jax.api.search import SEARCH
from smss_jax.api.systems import EQUATION
from smss_jax.api.tvp import TVP
from smss_jax.inference.model import Model
from smss_jax.inference.panel import PanelModel
from smss_jax.inference.scales import Rival
from smss_jax.posterior.draws import Draws
from smss_jax.posterior.panel import PanelDraws
from smss_jax.results.panel import PanelResult
from smss_jax.results.result import Result
from smss_jax.results.system import SystemResult
from smss_jax.specification.arguments import Arguments
from smss_jax.specification.options import Options
from smss_jax.specification.request import Request
from smss_jax.storage import netcdf
from smss_jax.storage.panels import StackReader, read_panel_draws
from smss_jax.storage.results import CONTENT, read_calendar, read_draws
from smss_jax.storage.values import decode
from smss_jax.tracing.outcome import read_observed
from smss_jax.tracing.panel.traced import NOTHING
from smss_jax.tracing.reader import TracedModel

_ENTRY_POINTS = {each.name: each for each in (FIT, SEARCH, TVP, EQUATION, SEARCH_PANEL)}


def _refuse(message: str, /, *args: Any, **kwargs: Any) -> NoReturn:
    """Raise the message, in place of a model or a job for which the file lacks something."""
    raise ValueError(message)


def _request(file: netcdf.Reader, saved: Mapping[str, Any], own: dict[str, Any]) -> Request:
    """Rebuild the request of a saved result, with any model and arguments in `own`.

    If something is still missing, the error waits until the model is needed, so that the draws can
    be summarised without it.
    """
    # Saved files have the name of the entry point under the key "door".
    entry_point = _ENTRY_POINTS[saved["door"]]
    values = decode(file, saved["arguments"]) if "arguments" in saved else {}
    if own and entry_point is not FIT:
        function = "tvp_var" if entry_point is EQUATION else entry_point.name
        raise TypeError(f"The file holds a result of {function}, which takes no model.")
    values |= own
    lacking = None
    if entry_point is not FIT:
        if not values:
            lacking = "This needs a prior that could not be saved. Fit the model again."
    elif not {"model", "args"} <= set(values):
        call = "model" if "args" in values else "model, *args, **kwargs"
        lacking = f"This needs the model, which is not in the file. Use smss.load(path, {call})."
        # The model's arguments are kept, so that the result can be saved again with them.
        values = values | {"model": partial(_refuse, lacking)} if "args" in values else {}
    if lacking:
        entry_point = entry_point._replace(job=partial(_refuse, lacking), runs=False)
    # A field that is later than the file has its default, which leaves the model as it was. An
    # argument that is later than this release is passed over.
    known = {field.name for field in fields(entry_point.description)}
    values = values and {k: v for k, v in ({"edition": 2} | values).items() if k in known}
    arguments = entry_point.description(**values) if values else Arguments()
    options, held = Options(**decode(file, saved["options"])), decode(file, saved["held"])
    return Request(entry_point, arguments, options, held, read_calendar(file, saved))


def _check_model(traced: TracedModel, draws: Draws) -> None:
    """Refuse a model that is passed in again but lacks the sites or the data of the draws."""
    sites = {k: x for k, x in traced.record.all_sites.items() if not k.startswith(NOTHING)}
    saved = {k: v.shape[2:] for k, v in {**draws.parameters, **draws.states.values}.items()}
    latent = {k: site.fn.shape() for k, site in sites.items() if not site.given or k in saved}
    # In a panel, the inclusion rates belong to no one series.
    latent = {k: shape for k, shape in latent.items() if k in saved or k not in traced.layout.pools}
    if latent != saved or traced.layout.family != draws.observed.family:
        differing = sorted(k for k in latent | saved if latent.get(k) != saved.get(k))
        raise ValueError(
            f"This is not the model that was saved: they differ in {differing or 'their family'}."
        )
    values, seen = read_observed(traced.layout.outcome, traced.record), ~draws.observed.gaps
    fitted = draws.observed.values[seen]
    if len(values) != len(seen) or not np.allclose(values[seen], fitted, 1e-12, 0):
        raise ValueError("The model has other data than the saved result. Pass the same.")


def _check_panel(model: PanelModel, draws: PanelDraws) -> None:
    """Refuse a model of several series that is passed in again but is not that of the draws."""
    traced, every = model.traced, [*draws.series.items(), *draws.shared.items()]
    pieces, own = (*traced.series, *traced.shared), traced.own.shapes if traced.own else ()
    names = [[piece.name for piece in pieces], [name for name, _ in every]]
    if names[0] != names[1]:
        raise ValueError(f"This is not the model that was saved: it has {names[0]} for {names[1]}.")
    size = sum(math.prod(shape) for _, shape in own)
    if size != draws.coordinates.shape[2] or any(name not in draws.own for name, _ in own):
        raise ValueError(
            f"This is not the model that was saved, whose own sites were {list(draws.own)}."
        )
    for piece, (name, saved) in zip(pieces, every, strict=True):
        try:
            _check_model(piece.traced, saved)
        except ValueError as error:
            raise ValueError(f"In {name!r}: {error}") from None


def _panel(file: StackReader, own: dict[str, Any]) -> PanelResult:
    """Return the result of several series that a file holds."""
    saved = file.document["panel"]
    return PanelResult(read_panel_draws(file, saved), PanelModel(_request(file, saved, own)))


def _result(file: netcdf.Reader, own: dict[str, Any]) -> Result | SystemResult:
    """Return the result of one series, or of a system, that a file holds."""
    models = [Model(_request(file, each, own)) for each in file.document["results"]]
    pairs = zip(file.document["results"], models, strict=True)
    results = [Result(read_draws(file, each), fitted) for each, fitted in pairs]
    if odds := decode(file, file.document.get("rival")):
        return Result(results[0]._draws, models[0], Rival(results[1]._chosen.fit, **odds))
    if (system := decode(file, file.document.get("system"))) is None:
        return results[0]
    equations = dict(zip(system["names"], results, strict=True))
    return SystemResult(equations, system["values"], system["lags"])


def load(
    path: str | os.PathLike, model: Callable | None = None, /, *args: Any, **kwargs: Any
) -> Any:
    """Open what a result's `save` wrote. Nothing in the file is run as code.

    A result of `smss.fit` summarises and plots as it is. To forecast or refit, pass its `model`
    again. The file holds the model's arguments, unless saving warned that it could not.

    Args:
        path: The file to read.
        model: For a result of `smss.fit`, the function that was fitted.
        *args: The model's positional arguments, if the file does not hold them.
        **kwargs: The model's keyword arguments, if the file does not hold them.

    Returns:
        The `Result`, `SystemResult` or `PanelResult` that was saved.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> result.save("coal.nc")
        >>> smss.load("coal.nc").forecast(4).shape
        (4, 3)
    """
    model = kwargs.pop("model", None) if model is None else model
    own: dict[str, Any] = {} if model is None else {"model": model}
    own |= {"args": args, "kwargs": kwargs} if args or kwargs else {}
    with computing(), netcdf.opened(path, CONTENT) as file:
        result = _panel(StackReader(file), own) if "panel" in file.document else _result(file, own)
    if model is not None and isinstance(result, PanelResult):
        _check_panel(result._model, result._draws)
    elif model is not None and isinstance(result, Result):
        _check_model(result._model.traced, result._draws)
    return result
