"""The devices of this process, and which of them a piece of work goes to.

Where there is a GPU, JAX sends everything to it. But most of our work is small, and finishes sooner
on the CPU. So it runs inside `computing`, which takes the CPU unless the user has chosen a device.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

Device = Any

_REPLACED = jax.make_user_context(())
"""While `computing` has set JAX's default device, it holds the setting that the user had made."""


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
    """Return the user's value of `jax.default_device`, and not one that `computing` has set."""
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


def device_of(arguments: Any = ()) -> Device:
    """Return the device on which JAX would now run a program with these arguments."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    return _named(jax.default_device.value)[0]


@contextlib.contextmanager
def computing(device: Device | None = None) -> Iterator[None]:
    """Compute in float64 on a device: by default the user's, and otherwise the CPU."""
    device = device or candidate_devices()[0]
    with jax.enable_x64(True), contextlib.ExitStack() as settings:
        # They are part of the key of JAX's caches, so a needless one would make it trace anew.
        if device != device_of():
            settings.enter_context(_REPLACED((_users_setting(),)))
            settings.enter_context(jax.default_device(device))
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
