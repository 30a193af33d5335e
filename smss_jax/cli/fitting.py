"""From flags to a call of `smss.search` or `smss.tvp`."""

import warnings
from typing import Any

import pandas as pd

import smss_jax as smss
from smss_jax.cli.data import Data, format_of
from smss_jax.cli.flags import PRIORS, SAMPLING, SEARCH, Flags, given
from smss_jax.cli.paths import cache_folder
from smss_jax.workflows.files import parse_date

_KINDS = ("level", "pulse", "slope")


def _interventions(flags: Flags, index: pd.Index) -> dict[str, tuple[Any, str]]:
    events = {}
    for text in flags.interventions:
        name, _, rest = text.rpartition("=")
        date, comma, kind = (part.strip() for part in rest.rpartition(","))
        if not (comma and kind.isalpha()):
            date, kind = rest, "level"
        if not name or name in events or kind not in _KINDS:
            raise ValueError(
                "--interventions needs a name of its own and a date for each event, as in "
                f"law=1983-02 or strike=1974-01,pulse or ,slope; not {text!r}."
            )
        when: Any = parse_date(date, format_of(flags))
        if isinstance(index, pd.DatetimeIndex):
            when = f"{when}-01" if isinstance(when, int) and 1000 <= when <= 9999 else when
        elif not isinstance(when, int):
            raise ValueError(
                f"The times run from {index[0]} to {index[-1]}, so give one of those numbers in "
                f"place of the date in {text!r}."
            )
        events[name] = when, kind
    return events


def fit(flags: Flags, data: Data) -> Any:
    """Flags that were left out keep the library's defaults."""
    from smss_jax.kernels.programs import kept_in  # A fault in the file need not wait for JAX.

    options = given(flags, ["family", "volatility", *SAMPLING, *SEARCH]) | data.known
    options["progress_bar"] = not flags.quiet
    with kept_in(cache_folder()), warnings.catch_warnings():
        # The result holds these, also after Ctrl-C or loading.
        warnings.simplefilter("ignore", smss.ConvergenceWarning)
        if flags.tvp:
            prior = flags.prior and getattr(smss, PRIORS[flags.prior])()
            return smss.tvp(data.y, options.pop("regressors", None), prior, **options)
        if flags.period == "none":
            options["period"] = None
        if flags.interventions:
            options["interventions"] = _interventions(flags, data.y.index)
        return smss.search(data.y, **options)
