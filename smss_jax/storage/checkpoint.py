"""The state of a run on disk, from which the same call continues."""

import hashlib
import os
import time
from typing import Any

import jax
import numpy as np

from smss_jax._jax.release import release
from smss_jax._jax.trees import unfolded
from smss_jax.posterior.draws import Thinned
from smss_jax.storage import netcdf
from smss_jax.tracing.reader import TracedModel

_SECONDS = 60.0
_LARGEST_SHARE = 0.1
"""Of a run's time that goes to writing."""


def fingerprint(traced: TracedModel, *settings: Any) -> str:
    """Return a digest that differs if the model, its data, the settings or the release do."""
    priors = [traced.record.sites[name].fn for name in traced.user_sites]
    names = [part.name for layout in traced.layouts for part in layout.parts]
    kinds = [
        (each.family.names[0], each.family.link, *each.per_block("law").tolist())
        for each in traced.layouts
    ]
    described = names, kinds, list(traced.user_sites), settings
    return digest_of(described, (traced.systems, priors, traced.call.normal))


def digest_of(described: Any, numbers: Any) -> str:
    """Return a digest of a description, of a tree of numbers, and of the release."""
    digest = hashlib.sha256(repr(described).encode())
    digest.update(release().encode())
    for leaf in jax.tree.leaves(unfolded(numbers)):
        digest.update(np.asarray(leaf, float).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A file that holds the state and the draws so far of one run."""

    def __init__(self, path: str | os.PathLike, identity: str, method: str) -> None:
        self._method = method
        self._path, self._identity = netcdf.check_writable(path), identity
        self._next = time.monotonic() + _SECONDS

    @property
    def due(self) -> bool:
        """Whether it is time to write the file again."""
        return time.monotonic() >= self._next

    def exists(self) -> bool:
        """Say whether there is a file to continue from."""
        return self._path.exists()

    def has_other_method(self) -> bool:
        """Say whether the file holds a run by another way to get the posterior."""
        if not self.exists():
            return False
        with netcdf.opened(self._path, "checkpoint") as file:
            return file.document.get("method") != self._method

    def discard(self) -> None:
        """Delete the file, if it holds this very run."""
        if self.exists():
            with netcdf.opened(self._path, "checkpoint") as file:
                own = file.document.get("identity") == self._identity
            if own:
                self._path.unlink()

    def restore(self, states: list[Any], stores: list[Any]) -> tuple[int, list[Any]]:
        """Return the saved count of draws and the saved states, and put the draws into `stores`.

        A file of another run or release is refused.
        """
        with netcdf.opened(self._path, "checkpoint") as file:
            (leaves, tree), saved = jax.tree.flatten(states), file.document
            if saved.get("release") != release():
                raise ValueError(
                    f"The checkpoint {self._path} belongs to another release of smss-jax, whose "
                    "sampler may differ. Finish the run with that release, or delete the file."
                )
            shapes = [tuple(each["shape"]) for each in saved["states"]]
            if saved["identity"] != self._identity or shapes != list(map(np.shape, leaves)):
                raise ValueError(
                    f"The checkpoint {self._path} belongs to another model, other data or other "
                    "settings. Repeat that call, or delete the file."
                )
            for target, each in zip(jax.tree.leaves(stores), saved["draws"], strict=False):
                values = file.array(each)[:, : target.shape[1]]
                target[:, : values.shape[1]] = values
            return saved["done"], jax.tree.unflatten(tree, map(file.array, saved["states"]))

    def write(self, done: int, states: list[Any], gathered: list[Thinned]) -> None:
        """Write the states and the draws so far. `done` counts draws, or is negative in warm-up."""
        start = time.monotonic()
        with netcdf.writing(self._path, "checkpoint") as file:
            draws = jax.tree.leaves([each.values for each in gathered])
            file.document |= {
                "identity": self._identity,
                "method": self._method,
                "release": release(),
                "done": int(done),
                "states": [file.array(leaf, "states") for leaf in jax.tree.leaves(states)],
                "draws": [file.array(leaf, "draws") for leaf in draws],
            }
        self._next = start + max(_SECONDS, (time.monotonic() - start) / _LARGEST_SHARE)
