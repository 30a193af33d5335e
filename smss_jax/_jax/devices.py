"""The devices of this process, and which of them a piece of work goes to.

Where there is a GPU, JAX sends everything to it. But most of our work is small, and finishes sooner
on the CPU. So it runs inside `computing`, which takes the CPU unless the user has chosen a device.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from smss_jax._jax.arrays import is_traced

Device = Any

_LANES_PER_CORE = 64
"""A GPU's time hardly grows with the lanes, since the host launches each small operation. On an
H100 a few chains of the sweep took as long as one core takes for 50 to 80 of them."""
_LANES_THAT_PAY = 1024
"""So many go to a GPU however many cores there are, since threads share Python's lock."""

_REPLACED = jax.make_user_context(())
"""While `on_device` has set JAX's default device, it holds the setting that the user had made."""


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def gpus() -> list[Device]:
    """Return the accelerators that JAX would use. A test replaces this, to stand in for some."""
    return [device for device in jax.local_devices() if device.platform != "cpu"]


def is_gpu(device: Device) -> bool:
    """Say whether a device is to get the programs that are made for a GPU."""
    return device in gpus() or device.platform != "cpu"


def _named(setting: Device | str | None) -> list[Device]:
    """Return the devices that a value of `jax.default_device` stands for."""
    return jax.local_devices(backend=setting) if isinstance(setting, str | None) else [setting]


def _users_setting() -> Device | str | None:
    """Return the user's value of `jax.default_device`, and not one that `on_device` has set."""
    return _REPLACED.value[0] if _REPLACED.value else jax.default_device.value


def chosen_devices() -> list[Device]:
    """Return the devices to which the user has confined JAX; none if the choice is left to us."""
    if (setting := _users_setting()) is not None:
        return _named(setting)
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:  # As under JAX_PLATFORMS=cuda.
        return gpus()
    return []


def candidate_devices() -> tuple[Device, list[Device]]:
    """Return the device for small work, and the GPUs that large work may use."""
    if chosen := chosen_devices():
        return chosen[0], [device for device in chosen if is_gpu(device)]
    return next(cpu for cpu in jax.local_devices(backend="cpu") if not is_gpu(cpu)), gpus()


def devices_for(lanes: int) -> list[Device]:
    """Return the devices on which so many lanes, that is series times chains, finish soonest.

    Those are the user's, if any were chosen; else as many GPUs as the lanes can keep busy; else
    the CPU. The list is never empty.
    """
    small, gpus = candidate_devices()
    busy = lanes // min(_LANES_PER_CORE * cores(), _LANES_THAT_PAY)
    return gpus[:busy] or [small]


def committed_device(arguments: Any) -> Device | None:
    """Return the device on which some of these arrays were put on purpose, if any were."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    return None


def device_of(arguments: Any = ()) -> Device:
    """Return the device on which JAX would now run a program with these arguments."""
    return committed_device(arguments) or _named(jax.default_device.value)[0]


@contextlib.contextmanager
def on_device(device: Device | None = None) -> Iterator[None]:
    """Make a device JAX's default: by default the user's, and otherwise the CPU."""
    # The settings are part of the key of JAX's caches, so needless ones would make it trace anew.
    if (device := device or candidate_devices()[0]) == device_of():
        yield
    else:
        with _REPLACED((_users_setting(),)), jax.default_device(device):
            yield


@contextlib.contextmanager
def computing(device: Device | None = None) -> Iterator[None]:
    """Compute in float64, `on_device`."""
    with jax.enable_x64(True), on_device(device):
        yield


class ThreadPool(ThreadPoolExecutor):
    """Threads whose calls keep the caller's device. JAX holds that setting for each thread."""

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        """Schedule a call under the present default device."""
        setting, replaced = jax.default_device.value, _REPLACED.value

        def call() -> Any:
            with jax.default_device(setting), _REPLACED(replaced):
                return function(*args, **kwargs)

        return super().submit(call)
