"""What a run leaves behind, as plain arrays with their labels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd


class ComponentSites(NamedTuple):
    """The names of a component's sites; None where it has none."""

    name: str
    initial: str | None
    present: str | None
    scale: str | None
    varies: str | None
    seasonal: bool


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
    """The mean of the observed site and its seasonal part, thinned as the contributions are."""
    states: Thinned
    stats: dict[str, np.ndarray]
    components: tuple[ComponentSites, ...]
    noise: str | None
    observed: pd.Series
    """Named after its site, with NaN in gaps."""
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
