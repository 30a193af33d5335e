"""Record the programs that calls make, and compile them for an H100 that is not there."""

import functools
import re
import threading
import time
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun
from jax.extend.core.primitives import jit_p

KIND, CORES = "NVIDIA H100 80GB HBM3", 132
# The card's figures, as XLA's `GpuTargetConfigProto` has them.
TARGET = f"""
platform_name: "CUDA" device_description_str: "{KIND}"
runtime_version {{ major: 13 }} dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }} core_count: {CORES} fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 shared_memory_per_core: 233472
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 l2_cache_size: 52428800
  device_memory_size: 85000000000 memory_bandwidth: 3352000000000
}}"""


def for_card():
    """Return a context that tells a kernel which card it is for. Each operation keeps that."""
    kind = jax.sharding.AbstractDevice(KIND, CORES, "cuda")
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=kind))


class Recorded(NamedTuple):
    """A program that is traced for the card, and not yet lowered."""

    name: str
    jaxpr: Any
    float64: bool


class Recorder:
    """Watches all calls of `jax.jit`. Make it before importing the code that is to be watched.

    Single operations that run outside any program are JAX's own, and are left out.
    """

    def __init__(self):
        self.programs, self.compiling_threads = [], set()
        self.spans = None
        """Make it a list, to get the start, the end and the result's devices of each call."""
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        jit, run = jax.jit, jit_p.impl

        def watched_jit(function=None, /, **options):
            if function is None:
                return functools.partial(watched_jit, **options)
            return self._watched(jit(function, **options))

        def watched_run(*args, **params):
            # This way come the programs that `vmap` or `jvp` has transformed outside any other.
            self.compiling_threads.discard(threading.get_ident())
            result = run(*args, **params)
            if len(params["jaxpr"].eqns) > 20:
                self._keep(params["name"], lambda: params["jaxpr"])
            return result

        self.jit, jax.jit = jit, watched_jit
        jit_p.def_impl(watched_run)

    def _listen(self, event, *_, **__):
        if event.endswith("backend_compile_duration"):
            self.compiling_threads.add(threading.get_ident())

    def _keep(self, name, trace):
        """Keep the program of the call that has just ended, if it was new."""
        if threading.get_ident() in self.compiling_threads:
            self.compiling_threads.discard(threading.get_ident())
            with for_card():
                self.programs.append(Recorded(name, trace(), jax.enable_x64.value))

    def _watched(self, jitted):
        @functools.wraps(jitted)
        def call(*args, **kwargs):
            self.compiling_threads.discard(threading.get_ident())
            start, result = time.perf_counter(), jitted(*args, **kwargs)
            arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
            if arrays and not any(isinstance(array, jax.core.Tracer) for array in arrays):
                self._keep(call.__name__, lambda: jitted.trace(*args, **kwargs).jaxpr)
                if self.spans is not None:
                    jax.block_until_ready(arrays)
                    self.spans.append((start, time.perf_counter(), arrays[0].devices()))
            return result

        call.lower, call.trace, call.clear_cache = jitted.lower, jitted.trace, jitted.clear_cache
        return call

    def compile(self, program):
        """Take a program through XLA and NVIDIA's assembler, as a machine with the card would."""
        on_card = jax.sharding.SingleDeviceSharding(card())
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card, weak_type=x.weak_type)
            for x in program.jaxpr.in_avals
        ]
        with jax.enable_x64(program.float64), for_card():
            return self.jit(jaxpr_as_fun(program.jaxpr)).lower(*shapes).compile()


@functools.cache
def card():
    jax.devices()  # This finds the plugin.
    topology = topologies.get_topology_desc("h100", "cuda", target_config=TARGET, topology="1x1x1")
    return topology.devices[0]


def launches(text):
    """Count the launches of one call of an optimised program, its open loops and Pallas kernels.

    An open loop's length is not known when compiling, and it counts as one turn. A choice counts as
    its longest branch.
    """
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{$(.*?)^\}", text))

    def count(name):
        total = 0
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += int(known[1]) * count(loop[2]) if known else sum(map(count, loop.groups()))
            elif called := re.search(r" (?:call|conditional)\(.*?\), (.*?)(, metadata|$)", line):
                total += max(count(k) for k in re.findall(r"%([\w.-]+)", called[1]) if k in bodies)
            else:
                total += bool(re.search(r" (fusion|custom-call|copy|copy-start|sort|fft)\(", line))
        return total

    loops = re.findall(r" while\(.*", text)
    entry = re.search(r"(?m)^ENTRY %(\S+)", text)[1]
    kernels = text.count('custom_call_target="mosaic_gpu')
    return count(entry), sum("known_trip_count" not in loop for loop in loops), kernels
