"""Which chains run together, and on which core or device."""

from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax.batches import cores

_WIDEST_TEAM = 256


def accelerators() -> list[Any]:
    """Return all GPUs of this machine, or just the one that the user has made JAX's default."""
    chosen = jax.default_device.value
    found = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    return [device for device in found if device.platform != "cpu"]


class Team(NamedTuple):
    """Chains that advance in one call, under `vmap` if `width` is above 1."""

    chains: range
    width: int
    """Copies of the last chain make up any shortfall, so that all teams share a program."""
    device: Any
    operand: Any = None

    def pack(self, every: list[Any]) -> Any:
        """Return the team's argument on its device, from a tree for each of its chains."""
        own = [every[min(i, len(every) - 1)] for i in range(self.width)]
        tree = own[0] if self.width == 1 else jax.tree.map(lambda *xs: np.stack(xs), *own)
        return tree if self.device is None else jax.device_put(tree, self.device)

    def unpack(self, tree: Any) -> list[Any]:
        """Split the team's result into a tree of NumPy arrays for each of its chains."""
        tree = jax.device_get(tree)
        if self.width == 1:
            return [tree]
        return [jax.tree.map(lambda x, i=i: x[i], tree) for i in range(len(self.chains))]


class Placement(NamedTuple):
    """Teams of one width, which take the devices in turn. None is JAX's default device."""

    width: int
    threads: int
    devices: tuple[Any, ...] = (None,)

    def teams(self, operands: list[Any]) -> list[Team]:
        """Divide the chains into teams, each with its chains' `operands` on its device."""
        found = []
        for number, first in enumerate(range(0, len(operands), self.width)):
            chains = range(first, min(first + self.width, len(operands)))
            team = Team(chains, self.width, self.devices[number % len(self.devices)])
            with jax.enable_x64(True):
                found.append(
                    team._replace(operand=jax.device_put(team.pack(operands[first:][: self.width])))
                )
        return found


def place(chains: int) -> Placement:
    """Place chains with a thread for each core, or a team for each GPU.

    On a CPU, `vmap` gains nothing.
    """
    if not (devices := accelerators()):
        return Placement(1, cores())
    return Placement(min(-(-chains // len(devices)), _WIDEST_TEAM), len(devices), tuple(devices))


def in_one_slot(chains: int, slot: int, together: bool = False) -> Placement:
    """Place the chains of one of many parallel tasks on one core, or on the GPU in turn."""
    if not (devices := accelerators()):
        return Placement(chains if together else 1, 1)
    return Placement(min(chains, _WIDEST_TEAM), 1, (devices[slot % len(devices)],))
