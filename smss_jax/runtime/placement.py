"""Which chains run together, and on which core or device."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from smss_jax._jax.devices import Device, candidate_devices, computing, cores, devices_for, is_gpu
from smss_jax.runtime.limits import MARGIN, spare_memory


def lanes_that_fit(device: Device, bytes_per_lane: int) -> int:
    """Return how many lanes of this size the device has room for now; at least one."""
    # A CPU keeps no such figures. A GPU's limit is the part of it that JAX has reserved.
    stats = device.memory_stats() or {}
    free = stats["bytes_limit"] - stats["bytes_in_use"] if stats.get("bytes_limit") else None
    return max(int(MARGIN * (spare_memory() if free is None else free) / max(bytes_per_lane, 1)), 1)


def steady_lanes(device: Device, bytes_per_lane: int) -> int:
    """Round that down to a power of two, lest each change of the free memory compile a program."""
    return 2 ** int(math.log2(lanes_that_fit(device, bytes_per_lane)))


def accelerators() -> list[Device]:
    """Return the GPUs that a job may use, however large it is."""
    return candidate_devices()[1]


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
    """Teams of one width, which take the devices in turn. None is that of small work."""

    width: int
    threads: int
    devices: tuple[Any, ...] = (None,)

    def cut_to_fit(self, bytes_per_chain: int) -> "Placement":
        """Narrow the teams of a GPU, if need be, to what its memory has room for."""
        if not (gpus := [device for device in self.devices if device and is_gpu(device)]):
            return self
        # A thread that is ahead may start its next team on a GPU that is still busy.
        room = min(lanes_that_fit(gpu, bytes_per_chain * min(self.threads, 2)) for gpu in gpus)
        # Teams of equal size waste the least on copies.
        return self._replace(width=math.ceil(self.width / math.ceil(self.width / room)))

    def teams(self, operands: list[Any]) -> list[Team]:
        """Divide the chains into teams, each with its chains' `operands` on its device."""
        found = []
        for number, first in enumerate(range(0, len(operands), self.width)):
            chains = range(first, min(first + self.width, len(operands)))
            team = Team(chains, self.width, self.devices[number % len(self.devices)])
            with computing(team.device):
                found.append(
                    team._replace(operand=jax.device_put(team.pack(operands[first:][: self.width])))
                )
        return found


def place(chains: int) -> Placement:
    """Place chains with a thread for each core, or a team for each GPU.

    On a CPU, `vmap` gains nothing.
    """
    if not is_gpu((devices := devices_for(chains))[0]):
        return Placement(1, cores())
    return Placement(-(-chains // len(devices)), len(devices), tuple(devices))


def in_one_slot(chains: int, slot: int, together: bool = False) -> Placement:
    """Place the chains of one of many parallel tasks on one core, or on the GPU in turn."""
    if not is_gpu(devices_for(chains)[0]):
        return Placement(chains if together else 1, 1)
    return Placement(chains, 1, (accelerators()[slot % len(accelerators())],))
