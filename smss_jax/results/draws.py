"""What a run leaves behind, as plain arrays with their labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

CATEGORY = "category"


class ComponentSites(NamedTuple):
    """The names of a component's sites; None where it has none."""

    name: str
    initial: str | None
    present: str | None
    scale: str | None
    varies: str | None
    seasonal: bool
    effect: bool
    """Whether its initial values are the effects of events or of regressors."""


class Observations(NamedTuple):
    """The data, and how the linear predictor explains it."""

    site: str
    values: pd.Series | pd.DataFrame
    """With NaN in gaps, and a column for each category of a multinomial."""
    link: str
    exposure: np.ndarray | float = 1.0
    """The part of the predictor's offset that `fitted` leaves out, before its log is taken."""

    @property
    def gaps(self) -> np.ndarray:
        return pd.DataFrame(self.values).isna().any(axis=1).to_numpy()


class Thinned(NamedTuple):
    """Draws of which only every `stride`-th was kept, to save memory."""

    values: dict[str, np.ndarray]
    stride: int


@dataclass(frozen=True)
class Draws:
    """Every array of draws has the axes (chain, draw, ...)."""

    parameters: dict[str, np.ndarray]
    """The sites with no time axis."""
    contributions: Thinned
    """The components, and the model's own deterministic sites."""
    effects: dict[str, np.ndarray]
    """The linear predictor, its seasonal part and any diagnostics, thinned as the contributions."""
    states: Thinned
    stats: dict[str, np.ndarray]
    components: tuple[ComponentSites, ...]
    noise: str | None
    shape: str | None
    """The site of the dispersion or of the degrees of freedom."""
    observed: Observations
    dims: dict[str, list[str]]
    coords: dict[str, pd.Index]
    notes: tuple[str, ...] = ()
    """What a reader should know about how the model was set up."""

    def columns(self, site: str) -> dict[str, np.ndarray]:
        """Each element of a parameter, under a name such as `beta_varies[price]`."""
        values = self.parameters[site]
        if values.ndim == 2:
            return {site: values}
        dims = self.dims.get(site, [])
        flat = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        labels = self.coords.get(dims[0]) if len(dims) == 1 else None
        labels = range(len(flat)) if labels is None else labels
        return {f"{site}[{label}]": each for label, each in zip(labels, flat, strict=True)}

    @property
    def indicator_sites(self) -> list[str]:
        """Those of the initial values, then those of the scales."""
        both = [c.present for c in self.components] + [c.varies for c in self.components]
        return [site for site in both if site]

    @property
    def indicators(self) -> dict[str, np.ndarray]:
        return {k: v for site in self.indicator_sites for k, v in self.columns(site).items()}
