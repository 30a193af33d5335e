"""The description of each entry point's model: its arguments, typed and frozen.

The entry points document the fields, and a model's job checks their values. So a description costs
almost nothing to make. `Options` describes the run.

The fields' names are the keys of a saved file. A file from before a field existed gets its default,
so the default of a new field must leave the model as it was, and may never change.
"""

import contextlib
import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self

from smss_jax.model.priors.improper import Fractional
from smss_jax.tracing.recording import Call

ModelPrior = str | float | Mapping[str, float] | None
SeasonalForm = Literal["auto", "dummy", "falling", "trigonometric", "harmonics", "contrasts"]
Aggregate = Literal["mean", "sum", "last"]
ByEquation = Mapping[Hashable, Collection[Any]] | None


def _copy(value: Any) -> Any:
    """Return a deep copy of a value, or the value itself if it is a function or has no copy."""
    if callable(value):
        return value
    with contextlib.suppress(TypeError, copy.Error):
        return copy.deepcopy(value)
    return value


def _without_none(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True, kw_only=True, eq=False)
class Arguments:
    """What all descriptions can do. By itself, it stands for arguments that a file lacks."""

    def by_name(self) -> dict[str, Any]:
        """Return the values of all fields. Unlike `dataclasses.asdict`, this copies none."""
        return dict(vars(self))

    def copied(self) -> Self:
        """Return a copy, so that later changes to the user's data leave a result alone."""
        return replace(self, **{name: _copy(value) for name, value in vars(self).items()})


@dataclass(frozen=True, kw_only=True, eq=False)
class ObservationArguments(Arguments):
    """How values are observed, and whether they have breaks, in every ready-made model."""

    family: str = "gaussian"
    link: Literal["logit", "probit"] | None = None
    exposure: Any = None
    trials: Any = None
    df: float | None = None
    dispersion: float | None = None
    volatility: bool = False
    breaks: bool | str | Collection[str] = False
    max_events: int = 40
    edition: int = 3
    """Of the priors and rules that no argument names. A saved result keeps its own, and so the
    model that it was fitted with. Files from before this field have edition 2."""

    @property
    def sizes(self) -> dict[str, Any]:
        """The exposure and the trials by name, if they are given."""
        return _without_none(exposure=self.exposure, trials=self.trials)

    @property
    def inputs(self) -> dict[str, Any]:
        """The given arguments that may have a value at each time, which an update must extend."""
        return self.sizes


@dataclass(frozen=True, kw_only=True, eq=False)
class SeriesArguments(ObservationArguments):
    """One observed series, as `search` and `tvp` take it."""

    y: Any
    baseline: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ComponentArguments(ObservationArguments):
    """The components of a search and their priors, for one series or for each of a panel."""

    log: bool | Literal["auto"] = False
    power: float | None = None
    shift: float = 0.0
    closed: bool = False
    dated_at: Literal["start", "end"] | None = None

    trend: Literal["linear", "semilocal", "drift"] = "linear"
    damping: float | bool = False
    slope_width: float = 0.1
    past_drift: bool = False

    period: float | Sequence[float] | Literal["auto"] | None = "auto"
    season_duration: float | Sequence[float] | None = None
    seasonal: SeasonalForm = "dummy"
    num_harmonics: int | Sequence[int] | None = None
    passing: bool = False
    noise_by_size: bool = False

    trading_days: bool | Literal["single", "fixed"] = False
    leap_year: bool = False
    holidays: str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] = ()
    holiday_window: tuple[int, int] | None = None
    recurring: str | Sequence[str] = ()

    stationary: bool = False
    autoregressive: int = 0
    cycle: float | tuple[float, float] | None = None
    outliers: bool = False
    unusual_days: bool = False
    overdispersion: bool = False
    interventions: Mapping[str, Any] | None = None
    regressors: Any = None

    slab: float | Fractional | None = None
    keep: Collection[str] = ()
    model_prior: ModelPrior = None
    hold: Mapping[str, int] | None = None

    @property
    def inputs(self) -> dict[str, Any]:
        return _without_none(regressors=self.regressors) | self.sizes


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchArguments(ComponentArguments, SeriesArguments):
    """The model of `search`."""

    seasonal: SeasonalForm = "auto"


@dataclass(frozen=True, kw_only=True, eq=False)
class PanelArguments(ComponentArguments):
    """The model of `search_panel`."""

    Y: Any
    series: Hashable | None = None
    time: Hashable | None = None
    value: Hashable | None = None
    common: str | Collection[str] | None = None
    aggregate: Aggregate | Mapping[Hashable, Aggregate] = "mean"

    def search_of(self, y: Any) -> SearchArguments:
        """Return the search of one series that has the panel's components."""
        shared = {field.name: getattr(self, field.name) for field in fields(ComponentArguments)}
        return SearchArguments(y=y, **shared)


@dataclass(frozen=True, kw_only=True, eq=False)
class TVPArguments(SeriesArguments):
    """The model of `tvp`."""

    X: Any
    intercept: bool = True
    prior: Any = None
    initial_prior: Any = None
    start_variance: Any = "paper"
    zeros: Collection[Any] = ()
    constant: Collection[Any] = ()

    @property
    def inputs(self) -> dict[str, Any]:
        return _without_none(X=self.X) | self.sizes


@dataclass(frozen=True, kw_only=True, eq=False)
class EquationArguments(Arguments):
    """The model of one equation of `tvp_var` or `cholesky_sv`."""

    Y: Any
    lags: int = 1
    prior: Any = None
    volatility: bool = False
    zeros: ByEquation = None
    constant: ByEquation = None
    edition: int = 3
    """As in `ObservationArguments`."""
    row: int = 0
    """The position of the equation's series among the columns of `Y`."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FitArguments(Arguments):
    """The model of `fit`: a user's NumPyro function, and what it is called with."""

    model: Callable
    args: tuple
    kwargs: Mapping[str, Any]

    @property
    def call(self) -> Call:
        return Call(self.model, self.args, self.kwargs)
