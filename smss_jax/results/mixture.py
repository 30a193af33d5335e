"""A posterior that is a mixture density: of the variances, and of the states at each time."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import digamma, ndtr, polygamma

from smss_jax._jax.devices import computing
from smss_jax.compare.augmentation import Augmenter, InverseGammas
from smss_jax.compare.evidence import Evidence
from smss_jax.posterior.natural import tails
from smss_jax.results.summary import Text
from smss_jax.tracing.reader import TracedModel

_SMOOTHED = 1000
"""M_X: the number of normals in the density of a state."""
_GRID = 401


def _densest(means: np.ndarray, sds: np.ndarray, probability: float) -> list[tuple[float, float]]:
    """Return the intervals of a normal mixture's highest density region of this probability.

    The density's level is found by bisection, on a grid.
    """
    if sds.max() <= 1e-12 * np.abs(means).max():
        return [(means.min(), means.max())]
    sds = sds.clip(1e-9 * sds.max())
    # The grid follows the mass, so that a narrow peak beside heavy tails is resolved.
    ladder = means[:, None] + sds[:, None] * np.linspace(-5, 5, 21)
    grid = np.unique(np.quantile(ladder, np.linspace(0, 1, _GRID)))
    standard = (grid[:, None] - means) / sds
    density, below = (np.exp(-(standard**2) / 2) / sds).mean(1), ndtr(standard).mean(1)
    low, high = 0.0, density.max()
    for _ in range(40):
        # Both ends count as below the level, so that the crossings come in pairs.
        excess = np.concatenate([[-1e-300], density[1:-1] - (low + high) / 2, [-1e-300]])
        at = np.flatnonzero(np.diff(excess > 0))
        places = at + excess[at] / (excess[at] - excess[at + 1])
        mass = np.diff(np.interp(places, np.arange(len(grid)), below))[::2].sum()
        low, high = ((low + high) / 2, high) if mass > probability else (low, (low + high) / 2)
    return list(map(tuple, np.interp(places, np.arange(len(grid)), grid).reshape(-1, 2)))


class MixturePosterior:
    """The posterior of a dynamic linear model, as `smss.data_augmentation` approximates it.

    Attributes:
        names: Of the unknown variances: those of components, such as "level" or "trend[slope]",
            and then the noise's, under the name of its site.
        evidence: The iterative importance sampling estimate, equation (21).

    Examples:
        >>> def model(y):
        ...     prior = dist.InverseGamma(2.0, 0.05)
        ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
        ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
        >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
        >>> posterior.names
        ['level', 'sigma']
    """

    def __init__(
        self,
        mixture: InverseGammas,
        evidence: Evidence,
        augmenter: Augmenter,
        traced: TracedModel,
        index: pd.Index,
    ) -> None:
        self.evidence, self._mixture, self._augmenter = evidence, mixture, augmenter
        self._traced, self._index, layout = traced, index, traced.layout
        names: list[Any] = []
        for part in filter(lambda part: part.scale, layout.parts):
            labels = traced.record.components[part.name].definition.labels.get("scale")
            names += [part.name] if labels is None else [f"{part.name}[{k}]" for k in labels]
        self.names: list[str] = list(np.array([*names, layout.noise], object)[augmenter.free])

    def log_density(self, variances: Mapping[str, Any] | pd.DataFrame) -> np.ndarray:
        """Evaluate the joint posterior log density of some variances.

        Args:
            variances: Values that broadcast together, for some of `names`. The other variances are
                integrated out.

        Returns:
            The log density at each point, which is -inf where a value is not positive.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> posterior.log_density({"sigma": np.linspace(0.001, 0.1, 50)}).shape
            (50,)
        """
        names = list(variances.keys())
        if not names or not set(names) <= set(self.names):
            raise ValueError(f"Give values for some of the variances {self.names}, not {names}.")
        columns = [np.asarray(variances[name], float) for name in names]
        values = np.stack(np.broadcast_arrays(*columns), -1)
        outside = np.asarray((values <= 0).any(-1))
        rows = np.where(outside[..., None], 1, values).reshape(-1, len(names))
        logs = self._mixture.marginal([self.names.index(k) for k in names]).log_density(rows)
        return np.where(outside, -np.inf, logs.reshape(outside.shape))

    def sample(self, num_draws: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Draw the unknown variances from the mixture.

        Args:
            num_draws: How many independent draws to make.
            seed: The same seed gives the same draws.

        Returns:
            A row for each draw, and a column for each of `names`.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> posterior.sample(100).shape
            (100, 2)
        """
        rng = np.random.default_rng(seed)
        return pd.DataFrame(self._mixture.draw(rng, num_draws), columns=self.names)

    def variances(self, interval: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior of each unknown variance.

        Args:
            interval: The probability between `lower` and `upper`.

        Returns:
            A row for each variance: its `median`, `lower` and `upper`, and the mean and standard
            deviation of its log, `log_mean` and `log_sd`.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> list(posterior.variances(0.8).columns)
            ['median', 'lower', 'upper', 'log_mean', 'log_sd']
        """
        shapes, logs = self._mixture.shapes, np.log(self._mixture.rates)
        table = self.sample(20_000).quantile([0.5, *tails(interval)]).T
        return table.set_axis(["median", "lower", "upper"], axis=1).assign(
            log_mean=logs.mean(0) - digamma(shapes),
            log_sd=np.sqrt(logs.var(0) + polygamma(1, shapes)),
        )

    def smoothed(self, component: str, state: Hashable = None) -> pd.DataFrame:
        """Give a component's density at each time given all data, as an equal mixture of normals.

        This is equation (18) of Fruehwirth-Schnatter (1992). With known variances the mixture has
        one normal.

        Args:
            component: The name of a component.
            state: For a `smss.component` whose initial values are its states at time 0, the label
                of one of them. By default it is the component's contribution.

        Returns:
            A row for each time. The columns under "mean" and "sd" hold those of each normal.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> posterior.smoothed("level")["mean"].shape
            (22, 1000)
        """
        parts = {p.name: p for p in self._traced.layout.parts}
        if component not in parts:
            raise ValueError(f"The components are {list(parts)}, not {component!r}.")
        part, definition = parts[component], self._traced.record.components[component].definition
        own = definition.matrices[:2]
        if state is not None:
            if definition.view is None:
                raise ValueError(f"'{component}' has no labelled states. Leave `state` out.")
            with computing():
                own = definition.view(state)
        matrices = self._traced.system.matrices
        design, loadings = np.zeros_like(matrices.design), np.zeros_like(matrices.loadings)
        if part.initial:
            design[:, part.initial.columns.at] = own[0]
        if part.scale:
            loadings[:, part.states.at] = own[1]
        variances = self.sample(_SMOOTHED if self.names else 1).to_numpy()
        means, spreads = self._augmenter.smoothed(variances, design, loadings)
        both = {"mean": means, "sd": np.sqrt(spreads)}
        return pd.concat({k: pd.DataFrame(v.T, self._index) for k, v in both.items()}, axis=1)

    def hpd(
        self, component: str, state: Hashable = None, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """Find a component's region of highest posterior density at each time.

        Args:
            component: The name of a component.
            state: The label of one of its states, as for `smoothed`.
            interval: The probability of the region.

        Returns:
            The `mean` of `smoothed`, and the region's `lower` and `upper` ends. A time whose region
            falls into several intervals has a row for each.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> list(posterior.hpd("level", interval=0.8).columns)
            ['mean', 'lower', 'upper']
        """
        tails(interval)
        mixture = self.smoothed(component, state)
        normals = zip(mixture["mean"].to_numpy(), mixture["sd"].to_numpy(), strict=True)
        rows = [
            (time, means.mean(), *ends)
            for time, (means, sds) in enumerate(normals)
            for ends in _densest(means, sds, interval)
        ]
        table = pd.DataFrame(rows, columns=["time", "mean", "lower", "upper"])
        return table.set_axis(self._index[table.pop("time")])

    def summary(self) -> str:
        """Describe the posterior as text.

        Returns:
            The table of `variances`, and the log evidence.

        Examples:
            >>> def model(y):
            ...     prior = dist.InverseGamma(2.0, 0.05)
            ...     level = smss.level("level", len(y), initial=smss.Flat(), scale=prior)
            ...     numpyro.sample("y", dist.Normal(level, smss.noise("sigma", prior)), obs=y)
            >>> posterior = smss.data_augmentation(model, smss.example("ground-water"))
            >>> posterior.summary().splitlines()[-1]
            'Log evidence ...'
        """
        table, found = "All are known.", self.evidence
        if self.names:
            table = self.variances().to_string(float_format="{:.3g}".format)
        evidence = f"Log evidence {found.log_evidence:.3f} (se {found.se:.3f})"
        return Text(f"Variances\n{table}\n\n{evidence}")

    def __repr__(self) -> str:
        return str(self.summary())
