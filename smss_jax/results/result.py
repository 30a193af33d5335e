"""The result of a fit, and the run that makes one."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from smss_jax._jax.devices import computing
from smss_jax.compare.evidence import ConvergenceWarning
from smss_jax.forecasting.updating import updated
from smss_jax.inference.methods import sample
from smss_jax.inference.model import Model
from smss_jax.inference.scales import Chosen, Fit, Rival, on_best_scale, with_open_scale
from smss_jax.inputs.series import as_frame
from smss_jax.posterior.draws import Draws
from smss_jax.results.assessment import Assessment
from smss_jax.results.estimates import Estimates
from smss_jax.results.findings import findings, scale_finding
from smss_jax.results.prediction import Prediction
from smss_jax.results.summary import Section, Summarised, as_text, sections
from smss_jax.runtime.placement import Placement
from smss_jax.runtime.running import Stopped
from smss_jax.specification.arguments import FitArguments, SearchArguments, SeriesArguments
from smss_jax.specification.extension import Extension, extend_own_model, extend_series
from smss_jax.specification.job import series_index
from smss_jax.specification.options import Options
from smss_jax.specification.own_model import check_clock
from smss_jax.specification.request import Request
from smss_jax.storage.results import save_results
from smss_jax.tracing.recording import TRACING_LOCK


class Interrupted(KeyboardInterrupt):
    """The exception that Ctrl-C raises during sampling, with the draws so far.

    Attributes:
        result: The `Result` of the draws so far; None during warm-up. At a prompt or in a
            notebook it is `sys.last_value.result`. From `search_many` it is the table so far.

    Examples:
        >>> try:
        ...     result = smss.search(smss.example("uk-coal"), log=True)
        ... except smss.Interrupted as stop:
        ...     result = stop.result
    """

    def __init__(self, message: str = "", result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Result(Estimates, Assessment, Prediction, Summarised):
    """The posterior of a model or of a search. `smss.search`, `smss.tvp` and `smss.fit` make it.

    Examples:
        >>> result = smss.search(smss.example("uk-coal"), log=True)
        >>> print(result)
        108 observations; ...
    """

    def refit(self, model: int | Mapping[str, int] = 0, **options: Any) -> "Result":
        """Run again with the indicators held at one model.

        Args:
            model: A row number of `models`, by default the best; or values of indicators by the
                names in `inclusion`, with the rest as in the best model.
            **options: Changes to `num_warmup`, `num_samples`, `num_chains`, `seed` and the like.

        Returns:
            The posterior of that one model.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> len(result.refit({"slope_varies": 0}).models)
            1
        """
        table = self.models.drop(columns="probability")
        if not isinstance(model, Mapping | pd.Series):
            if not 0 <= model < len(table):
                raise ValueError(f"There are {len(table)} visited models, so no row {model}.")
            chosen = dict(table.iloc[model])
        else:
            chosen = dict(table.iloc[0]) | dict(model)  # type: ignore[arg-type]
            chosen.pop("probability", None)
            if unknown := [name for name in chosen if name not in table]:
                raise ValueError(f"{unknown} are not among the indicators {list(table)}.")
        draws, held = self._draws, {}
        for site in draws.indicator_sites:
            values = [chosen[name] for name in draws.columns(site)]
            held[site] = np.reshape(values, draws.parameters[site].shape[2:])
        return run(replace(self._model.request.changed(**options), held=held))

    def update(self, new: Any, regressors: Any = None, **others: Any) -> "Result":
        """Take in further observations, at a fraction of the cost of fitting again.

        The draws are weighted by the new values, resampled, and moved. The posterior is that of a
        fresh fit, and by default has a seventh as many draws. If the new values leave too few of
        the old draws any weight, the model is fitted afresh, and a note says so.

        Args:
            new: The further values: a Series under their dates, or an array or a number for the
                times that follow. A Series may repeat earlier values, if they are unchanged.
            regressors: Their values at the new times, as for `forecast`.
            **others: Other new values as for `forecast`, such as `exposure`; and changes to
                `num_samples`, `num_chains`, `seed` or `progress_bar`.

        Returns:
            The result for the longer series. It prints which new values were surprising, and
            `surprises` has them all.

        Examples:
            >>> coal = smss.example("uk-coal")
            >>> result = smss.search(coal[:-1], log=True).update(coal[-1:])
            >>> print(result)
            108 observations; ...
            Updated by 1 new value, of which none was surprising...
        """
        old, rival = self._chosen
        options, future = options_and_future(regressors, others)
        extension = _extension(old, new, future)

        def moved(request: Request, fit: Fit = old) -> Fit:
            return updated(fit, extension._replace(request=request), options)

        if old.draws.scale_probabilities:
            longer = with_open_scale(extension.request.narrowed(SearchArguments))
            return reported(on_best_scale(longer, moved))
        if rival:
            rival = rival._replace(fit=moved(_extension(rival.fit, new, future).request, rival.fit))
        return reported(Chosen(moved(extension.request), rival))

    def surprises(self) -> pd.DataFrame:
        """Compare each value that `update` took in with the forecast from the data before them all.

        Returns:
            A row for each new value: the `value`; the forecast's `median`, and the `lower` and
            `upper` end of its 99% interval; the `probability` of a value as far out on either side;
            and whether that is below 0.01, which makes it `surprising`. Categories have only the
            last two.

        Examples:
            >>> coal = smss.example("uk-coal")
            >>> result = smss.search(coal[:-1], log=True).update(10 * coal[-1:])
            >>> result.surprises()["surprising"].tolist()
            [True]
        """
        if self._draws.surprises is None:
            raise ValueError(
                "Only a result of update has new values. For the others, see one_step."
            )
        return self._draws.surprises.copy()

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file for `smss.load`. If that fails, an existing file is left whole.

        Args:
            path: The file to write.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.save("coal.nc")
            >>> smss.load("coal.nc").inclusion.equals(result.inclusion)
            True
        """
        fits, rival = [self._chosen.fit], self._rival
        fits += [rival.fit] if rival else []
        odds = rival and dict(zip(Rival._fields[1:], rival[1:], strict=True))
        save_results(path, [(each.draws, each.model.request) for each in fits], rival=odds)

    @property
    def _findings(self) -> list[str]:
        """The finding in words, a line for each part of the model."""
        weighed = self._rival or self._draws.scale_probabilities
        return findings(self._draws) + ([scale_finding(self.scale_choice)] if weighed else [])

    def _sections(self) -> list[Section]:
        """Return the finding in words, the tables, and any notes and warnings."""
        words = self._findings, self._failed_checks, self._warnings
        return sections(self._draws, self.inclusion, self.models, *words)

    def summary(self) -> str:
        """Describe the result as text, as `print` shows it.

        Returns:
            The finding in words, the tables, and any note or warning.

        Examples:
            >>> result = smss.search(smss.example("uk-coal"), log=True)
            >>> result.summary().splitlines()[0]
            '108 observations; ... draws'
        """
        return as_text(self._sections())


def options_and_future(regressors: Any, others: Mapping[str, Any]) -> tuple[dict, dict]:
    """Split the arguments of an update into changes of the options and new values."""
    known = {each.name for each in fields(Options)}
    options = {name: value for name, value in others.items() if name in known}
    future = {name: value for name, value in others.items() if name not in known}
    return options, future | ({} if regressors is None else {"regressors": regressors})


def _extension(fit: Fit, new: Any, future: Mapping[str, Any]) -> Extension:
    """Return the request of a fit with further observations."""
    (model, draws), request = fit, fit.model.request
    if request.entry_point.name == "fit":
        index = draws.observed.values.index
        with TRACING_LOCK, computing():
            return extend_own_model(
                request.narrowed(FitArguments), model.as_written, index, new, future
            )
    if request.entry_point.name not in ("search", "tvp"):
        raise TypeError("An equation cannot be updated by itself. Update its whole system.")
    of_series = request.narrowed(SeriesArguments)
    y = of_series.arguments.y
    index = as_frame(pd.Series(y) if isinstance(y, dict) else y).index
    return extend_series(of_series, model.timeline(index), new, future)


def interruption(stop: KeyboardInterrupt, result_of: Callable[[Any], Any]) -> Interrupted:
    """Return the exception for Ctrl-C, with the result of any draws that were gathered."""
    if not isinstance(stop, Stopped) or stop.count < 4:
        return Interrupted("Stopped before any draws were kept.")
    return Interrupted(
        f"Stopped after {stop.count} draws of each chain. They are in this exception's "
        "`result`: sys.last_value.result.",
        result_of(stop.gathered),
    )


def posterior_draws(model: Model, share: float = 1, placement: Placement | None = None) -> Draws:
    """Return the model's draws, within this `share` of the memory; or raise `Interrupted`."""
    try:
        return model.label(*sample([model], share, placement))
    except KeyboardInterrupt as stop:
        raise interruption(stop, lambda samples: Result(model.label(samples), model)) from None


def fit_request(request: Request) -> Fit:
    """Fit the model of a request."""
    model = Model(request)
    model.check_memory(1, 1)
    if (job := model.job).index is None:
        check_clock(job.call, series_index(model.traced), model.traced.user_sites, request.calendar)
    return Fit(model, posterior_draws(model))


def reported(chosen: Chosen, depth: int = 3) -> Result:
    """Return the result, and warn the caller at this `depth` if its chains have not converged."""
    result = Result(chosen.fit.draws, chosen.fit.model, chosen.rival)
    for message in result._warnings:
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
    return result


def run(request: Request) -> Result:
    """Fit the model of a request, and warn if its chains have not converged."""
    return reported(Chosen(fit_request(request)), depth=4)
