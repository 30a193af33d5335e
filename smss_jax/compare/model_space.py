"""The models that a set of indicators spans, and their prior probabilities."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from smss_jax.tracing.reader import TracedModel


class ModelSpace(NamedTuple):
    """The indicators of a model, with an entry for every block of every linear predictor."""

    names: np.ndarray
    """The indicators' names, as a `Result` lists them; None where a block has none."""
    probability: np.ndarray
    pools: np.ndarray
    """The row of `pool_priors` that gives its probability, or -1."""
    pool_priors: np.ndarray

    @property
    def free(self) -> np.ndarray:
        """Which blocks may be either in or out."""
        return (self.pools >= 0) | (self.probability % 1 > 0)

    def every_model(self) -> np.ndarray:
        """Return a row for each model, which marks the blocks that it includes."""
        choices = list(itertools.product((False, True), repeat=int(self.free.sum())))
        models = np.tile(self.probability == 1, (len(choices), 1))
        models[:, self.free] = choices
        return models

    def models_of(self, indicators: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return such a row of included blocks for each row of a table of indicators."""
        count = len(next(iter(indicators.values())))
        columns = zip(self.names, self.probability, strict=True)
        return np.array([indicators[k] if k else np.full(count, p) for k, p in columns]).T == 1

    def log_prior(self, models: np.ndarray) -> np.ndarray:
        """Return each model's log prior probability, with any Beta rates integrated out."""
        alone, chance = models[:, self.pools < 0], self.probability[self.pools < 0]
        logs = (xlogy(alone, chance) + xlog1py(~alone, -chance)).sum(1)
        for index, (a, b) in enumerate(self.pool_priors):
            own = models[:, self.pools == index]
            logs += betaln(a + own.sum(1), b + (~own).sum(1)) - betaln(a, b)
        return logs


def model_space(traced: TracedModel) -> ModelSpace:
    """Return the space of models that the indicators of a traced model span."""
    names: list[str | None] = []
    pools, first = [], 0
    for layout in traced.layouts:
        for group in layout.groups:
            labels = traced.record.components[layout.parts[group.part].name].definition.labels
            own = labels.get("present" if group.role == "initial" else "varies")
            if group.indicator and group.block_shape and own is not None:
                names += [f"{group.indicator}[{label}]" for label in own]
            else:
                names += [group.indicator] * group.blocks.size
            pools += [-1 if pool < 0 or group.held else first + pool for pool in group.pools]
        first += len(layout.pools)
    return ModelSpace(
        np.array(names, object),
        np.concatenate([system.priors.probability for system in traced.systems]),
        np.array(pools, int),
        np.vstack([system.priors.pools for system in traced.systems]),
    )
