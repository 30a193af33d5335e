"""Results in a file. The keys here are the format: see docs/saving.md before changing one."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from smss_jax.calendars.conventions import Calendar
from smss_jax.calendars.holiday_dates import HolidayDates
from smss_jax.model.families import FAMILIES
from smss_jax.model.transform import LOGS, Transform
from smss_jax.posterior.draws import (
    BreakSites,
    ComponentSites,
    Draws,
    Observations,
    OutlierSpells,
    PathDraws,
    Regressors,
    Thinned,
)
from smss_jax.specification.arguments import Arguments
from smss_jax.specification.request import Request
from smss_jax.storage import netcdf
from smss_jax.storage.values import Unsupported, decode, encode

CONTENT = "saved result"
_OBSERVED = ("site", "values", "family", "size", "shape", "shape_power", "exposure")
"""The keys of the fields of `Observations`, but for its last two."""
_OPTIONS = "num_warmup num_samples num_chains seed collapsed progress_bar precision".split()  # noqa: SIM905


def write_draws(file: netcdf.Writer, draws: Draws, folder: str) -> dict[str, Any]:
    """Store draws in the groups of a folder, and return their part of the document."""

    def group(name: str, values: Mapping[str, np.ndarray], dims: Mapping[str, list[str]]) -> dict:
        return {
            site: file.array(each, folder + name, site, ["chain", "draw", *dims.get(site, [])])
            for site, each in values.items()
        }

    summaries, draws = draws.contributions.stride if draws.all_paths else None, draws.whole
    observed = draws.observed
    family: Any = [observed.family.names[0], observed.link]
    rest = {
        "strides": {"components": draws.contributions.stride, "states": draws.states.stride},
        "components": [each._asdict() for each in draws.components],
        "regressions": {name: each._asdict() for name, each in draws.regressions.items()},
        "observed": dict(zip(_OBSERVED, observed._replace(family=family), strict=False))
        | {"logged": observed.logged, "transform": observed.transform._asdict()}
        | {"shut": observed.shut},
        "scale_probabilities": draws.scale_probabilities,
        "summary_stride": summaries,
        "precision": draws.precision,
        "noise": draws.noise,
        "shape": draws.dispersion,
        "volatility": draws.volatility,
        "dims": draws.dims,
        "coords": draws.coords,
        "notes": draws.notes,
        "uninformed": draws.uninformed,
        "unseen_seasons": draws.unseen_seasons,
        "own": draws.own,
        "surprises": draws.surprises,
        "breaks": None if draws.breaks is None else [each._asdict() for each in draws.breaks],
        "outliers": [each._asdict() for each in draws.outliers],
    }
    groups = {
        "posterior": group("posterior", draws.parameters, draws.dims),
        "components": group("components", draws.contributions.values, draws.dims),
        "effects": group("effects", draws.effects, {name: ["time"] for name in draws.effects}),
        "states": group("states", draws.states.values, draws.dims),
        "last_states": group("last_states", draws.ends, {}),
        "sample_stats": group("sample_stats", draws.stats, {}),
    }
    return {"groups": groups, "labels": encode(file, rest)}


def read_draws(file: netcdf.Reader, saved: Mapping[str, Any]) -> Draws:
    """From one element of the document's `results`."""
    rest = decode(file, saved["labels"])
    groups = {
        name: {site: file.array(each) for site, each in group.items()}
        for name, group in saved["groups"].items()
    }
    families = {(each.names[0], each.link): each for each in FAMILIES}
    observed = rest["observed"] | {"family": families[tuple(rest["observed"]["family"])]}
    transform = LOGS if observed.get("logged") else Transform(**observed.get("transform", {}))
    draws = Draws(
        groups["posterior"],
        Thinned(groups["components"], rest["strides"]["components"]),
        groups["effects"],
        Thinned(groups["states"], rest["strides"]["states"]),
        groups["last_states"],
        groups["sample_stats"],
        tuple(ComponentSites(**each) for each in rest["components"]),
        rest["noise"],
        rest["shape"],
        Observations(*map(observed.get, _OBSERVED))._replace(
            transform=transform, shut=observed.get("shut")
        ),
        rest["dims"],
        rest["coords"],
        rest["notes"],
        rest["volatility"],
        {name: Regressors(**each) for name, each in rest["regressions"].items()},
        rest.get("uninformed", ()),
        rest.get("unseen_seasons", {}),
        precision=rest.get("precision"),
        own=rest.get("own", ()),
        surprises=rest.get("surprises"),
        outliers=tuple(OutlierSpells(**each) for each in rest.get("outliers", ())),
        scale_probabilities=rest.get("scale_probabilities"),
    )
    if (breaks := rest.get("breaks")) is not None:
        draws = replace(draws, breaks=tuple(BreakSites(**each) for each in breaks))
    if not (stride := rest.get("summary_stride")):
        return draws
    paths = PathDraws(draws.contributions, draws.effects, draws.states)
    return replace(draws, **paths.every(stride)._asdict(), all_paths=paths)


def _write_calendar(file: netcdf.Writer, calendar: Calendar) -> dict[str, Any]:
    countries = {key: dates._asdict() for key, dates in calendar.countries.items()}
    return {"version": calendar.version, "countries": encode(file, countries)}


def read_calendar(file: netcdf.Reader, saved: Mapping[str, Any]) -> Calendar:
    """From one element of the document's `results`. Version 1 has none, and keeps its rules."""
    if "calendar" not in saved:
        return Calendar(version=1)
    countries = decode(file, saved["calendar"]["countries"])
    return Calendar(
        saved["calendar"]["version"], {key: HolidayDates(**each) for key, each in countries.items()}
    )


def write_request(file: netcdf.Writer, request: Request[Arguments], depth: int) -> dict[str, Any]:
    """Return a request's part of the document. A warning goes to the caller at this `depth`."""
    options = {name: getattr(request.options, name) for name in _OPTIONS}
    found = {"door": request.entry_point.name, "options": encode(file, options)}
    found["held"] = encode(file, request.held)
    found["calendar"] = _write_calendar(file, request.calendar)
    try:
        found["arguments"] = encode(
            file, {k: v for k, v in request.arguments.by_name().items() if k != "model"}
        )
    except Unsupported as error:
        warnings.warn(
            f"The draws are saved, but not the model's arguments: {error}. To forecast from the "
            "file, use smss.fit, and pass the model with its arguments to smss.load.",
            stacklevel=depth,
        )
    return found


def save_results(
    path: str | os.PathLike,
    results: list[tuple[Draws, Request]],
    system: dict | None = None,
    rival: dict | None = None,
) -> None:
    """Write one result; or the equations of a `system`, which holds what they share.

    With the odds of a `rival`, a second result is the same search on the other scale.
    """
    with netcdf.writing(path, CONTENT) as file:
        file.document["results"] = [
            write_draws(file, draws, f"equation_{row}/" if system else "rival/" * row)
            | write_request(file, request, depth=4)
            for row, (draws, request) in enumerate(results)
        ]
        if rival:
            file.document["rival"] = encode(file, rival)
        if system:
            file.document["system"] = encode(file, system)
