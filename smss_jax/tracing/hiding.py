"""Hide the future from a model, by making gaps of its observations from some time on."""

from collections.abc import Callable

import numpy as np
from numpyro.primitives import Messenger

from smss_jax._jax import Values, as_float, namespace
from smss_jax.tracing.recording import Call


def with_gaps_from(values: Values, time: int) -> Values:
    """Return the values with NaN from position `time` on."""
    values = as_float(values)
    return namespace(values).where(np.arange(len(values)) < time, values.T, np.nan).T


class _HideFuture(Messenger):
    """A handler that makes gaps of an observed site from some time on."""

    def __init__(self, fn: Callable, site: str, time: int) -> None:
        self.site, self.time = site, time
        super().__init__(fn)

    def process_message(self, msg: dict) -> None:
        if msg["type"] == "sample" and msg["name"] == self.site:
            msg["value"] = with_gaps_from(msg["value"], self.time)


def hide_future(call: Call, site: str, time: int) -> Call:
    """Return the call of a model whose observed `site` has gaps from `time` on."""
    return call._replace(model=_HideFuture(call.model, site, time))
