"""From flags to a call of `smss.search`, `smss.auto` or `smss.tvp`."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import smss_jax as smss
from smss_jax.cli import terminal
from smss_jax.cli.data import Dataset
from smss_jax.cli.dates import dated_arguments
from smss_jax.cli.flags import SAMPLING, SEARCH, Flags, given


@contextlib.contextmanager
def sampling() -> Iterator[None]:
    """Hold back the warnings that a result carries itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smss.ConvergenceWarning)
        yield


@contextlib.contextmanager
def cautions() -> Iterator[list[str]]:
    """Collect the library's warnings, so that JSON and the report can hold them too."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield found
    said = (str(each.message) for each in caught if issubclass(each.category, UserWarning))
    found += dict.fromkeys(map(terminal.in_flags, said))


def shared_arguments(flags: Flags) -> dict[str, Any]:
    """Return the arguments that depend on no series. Flags left out keep their defaults."""
    names = [name for name in SEARCH if name not in ("interventions", "holidays", "log_auto")]
    found = given(flags, ["family", "volatility", "breaks", "max_events", *SAMPLING, *names])
    if flags.breaks == []:
        found["breaks"] = True
    if flags.log_auto:
        found["log"] = "auto"
    found["progress_bar"] = not flags.quiet
    if flags.period == "none":
        found["period"] = None
    if flags.recurring == ["none"]:
        found["recurring"] = ()
    if flags.holiday_window:
        found["holiday_window"] = tuple(flags.holiday_window)
    return found


def fit(flags: Flags, data: Dataset) -> Any:
    """Sample the model that the flags describe."""
    options = shared_arguments(flags) | data.known | dated_arguments(flags, data.y.index)
    with sampling():
        if flags.tvp:
            prior = flags.prior and getattr(smss, flags.prior.title().replace("_", ""))()
            return smss.tvp(data.y, options.pop("regressors", None), prior, **options)
        return (smss.auto if options.pop("auto", False) else smss.search)(data.y, **options)
