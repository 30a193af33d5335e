"""How much memory this process may use: the machine's, a container's and that of `ulimit`."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from smss_jax._jax.devices import cores

_PROCESS = Path("/proc/self")
_MIB = 2**20

MARGIN = 0.78
"""Plans and advice use this part of the memory, so as to hold for a series padded by a quarter."""

# What a process holds once it has compiled a small model. With less, XLA aborts it.
_LEAST_RESIDENT, _LEAST_DATA, _LEAST_MAPPED = 420 * _MIB, 570 * _MIB, 900 * _MIB
_ARENA_BYTES, _ARENAS = 64 * _MIB, 14
"""glibc reserves an arena of addresses for each of XLA's threads, which `ulimit -v` counts."""


class Limit(NamedTuple):
    """A bound on the memory of this process, in bytes."""

    name: str
    size: int
    least: int = 0
    """What Python and JAX need of it for the smallest run."""
    used: int = 0

    @property
    def free(self) -> int:
        """What is left for arrays."""
        return max(self.size - max(self.least, self.used), 0)

    def __str__(self) -> str:
        return f"{self.name} of {gigabytes(self.size)}"


def gigabytes(size: float) -> str:
    """Return a number of bytes as text."""
    return f"{size / 1e9:.{1 if size >= 1e9 else 2}f} GB"


def physical_memory() -> int:
    """Return the machine's memory in bytes, or 16 GiB where the system does not tell."""
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 2**34


def _text(path: Path) -> str:
    """Return the text of a file, which is empty if it cannot be read."""
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, v1 or v2, and of those above them."""
    groups: dict[str, PurePosixPath] = {}
    for kinds, path in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(_PROCESS / "cgroup")):
        groups |= dict.fromkeys(kinds.split(","), PurePosixPath(path))
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, folder, version, options in re.findall(mounts, _text(_PROCESS / "mountinfo")):
        kind, name = ("", "memory.max")
        if version == "cgroup":
            kind, name = "memory", "memory.limit_in_bytes"
        if kind in groups and kind in ("", *options.split(",")):
            # A container mounts its own group, under which the host's path does not exist.
            own = groups[kind]
            below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            for each in (below, *below.parents):
                if (text := _text(Path(folder, each, name)).strip()).isdigit():
                    yield int(text)


def _ulimits(used: dict[str, int]) -> Iterator[Limit]:
    """Yield the limits of `ulimit -v` and `-d` that are set, given the bytes `used` by field."""
    # macOS accepts these limits but does not enforce them, and Windows has none.
    if sys.platform == "linux":
        import resource

        chosen = os.environ.get("MALLOC_ARENA_MAX", "")
        arenas = min(int(chosen) if chosen.isdecimal() and int(chosen) else 8 * cores(), _ARENAS)
        for flag, kind, least, field in (
            ("-v", resource.RLIMIT_AS, _LEAST_MAPPED + arenas * _ARENA_BYTES, "VmSize"),
            ("-d", resource.RLIMIT_DATA, _LEAST_DATA, "VmData"),
        ):
            if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                name = f"this process's limit (ulimit {flag})"
                yield Limit(name, size, least, used.get(field, 0))


def tightest_limit() -> Limit:
    """Return the limit that leaves the least memory free."""
    fields = re.findall(r"(?m)^(\w+):\s+(\d+) kB$", _text(_PROCESS / "status"))
    used = {name: 1024 * int(size) for name, size in fields}
    # Cached files are given up on demand, so only the process's own pages count as used.
    name, resident = "the container's or job's limit", used.get("RssAnon", 0)
    groups = [Limit(name, size, _LEAST_RESIDENT, resident) for size in _cgroup_limits()]
    every = Limit("this machine's memory", physical_memory()), *groups, *_ulimits(used)
    return min(every, key=lambda limit: limit.size - max(limit.least, limit.used))


def spare_memory() -> int:
    """Return the bytes that a forecast may take: what is free, up to half of the machine."""
    return min(tightest_limit().free, physical_memory() // 2)
