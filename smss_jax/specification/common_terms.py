"""The components that the series of a panel may have in common, and the prior of who loads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import numpyro.distributions as dist

from smss_jax.model.components.loading import loading
from smss_jax.model.priors.coefficients import INDICATOR
from smss_jax.specification.overdispersion import white_noise
from smss_jax.specification.search_terms import Term
from smss_jax.tracing.panel.traced import observe_shared

KINDS = ("level", "slope", "seasonal", "seasonal_change", "autoregressive", "cycle", "noise")

_FEW_LEFT_OUT = 0.3
"""The second parameter of a loading rate's Beta prior. Below 1, it expects that a common component
is often common to all, and seldom to one series alone."""


@dataclass(frozen=True)
class Common:
    """A component that may be common. Its path is standard, and the loadings give it its sizes."""

    name: str
    term: Term
    role: str
    """Whether it is the "initial" values of the term, or the path that its "scale" multiplies."""

    def __call__(self) -> None:
        """The NumPyro model of its path."""
        standard = {"initial": dist.Normal(0.0, 1.0), "scale": 1.0}
        priors = {role: standard[role] if role == self.role else None for role in self.term.roles}
        observe_shared(self.term.make(self.name, **priors))

    @property
    def component(self) -> str:
        """The name of a series' loading on it."""
        return f"common_{self.name}"

    @property
    def twin(self) -> str:
        """The indicator that says whether a series has such a component of its own."""
        return f"{self.term.name}_{INDICATOR[self.role]}"

    def loading_term(self, length: int) -> Term:
        """Return a series' loading, with the slab that its own such component has.

        White noise stands in for the path, which each sweep puts in its place.
        """
        path = np.random.default_rng(KINDS.index(self.name)).standard_normal(length)
        width = self.term.width * (self.term.scale_share if self.role == "scale" else 1)
        return Term(self.component, partial(loading, common=path), ("initial",), width)


def common_components(terms: Sequence[Term], length: int, chosen: Any) -> list[Common]:
    """Return those of a search's components that may be common, or those that are `chosen`."""
    named = {term.name: term for term in terms} | {"noise": white_noise("noise", length)}
    possible = {
        kind: Common(kind, named[own], "initial" if kind == "seasonal" else "scale")
        for kind in KINDS
        if (own := kind.removesuffix("_change")) in named
    }
    if chosen is None:
        return list(possible.values())
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not (isinstance(chosen, Collection) and all(kind in [*possible] for kind in chosen)):
        raise ValueError(
            f"common must name some of {list(possible)}, the components of this search that series "
            f"can share, not {chosen!r}."
        )
    return [own for kind, own in possible.items() if kind in chosen]


def loading_rate(count: int) -> tuple[float, float]:
    """Return the Beta prior of the share of series that load. Half the time, two or more do."""
    from scipy.optimize import brentq  # These two are slow to import.
    from scipy.stats import betabinom

    first = brentq(lambda a: betabinom.cdf(1, count, a, _FEW_LEFT_OUT) - 0.5, 1e-6, 10)
    return first, _FEW_LEFT_OUT
