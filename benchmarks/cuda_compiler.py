"""XLA's compiler for CUDA, on a machine that has no GPU."""

import os
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path


def add_flags(*flags):
    """Call before JAX starts."""
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])


def find():
    """Find the compiler, or install it into the folder SMSS_CUDA. Call before importing JAX."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    add_flags("--xla_gpu_autotune_level=0")  # Tuning would run kernels.
    if find_spec("jax_cuda13_plugin") or find_spec("jax_cuda12_plugin"):
        return
    release = version("jaxlib")
    folder = Path(os.environ.get("SMSS_CUDA") or Path(__file__).parents[1] / "build" / "cuda")
    if not (folder / f"jax_cuda13_plugin-{release}.dist-info").exists():
        # Their dependencies are gigabytes of libraries that only running needs.
        packages = [f"jax-cuda13-{part}=={release}" for part in ("plugin", "pjrt")]
        packages += ["nvidia-cuda-nvcc==13.*", "nvidia-nvvm==13.*"]
        words = ["pip", "install", "-q", "--no-deps", "--upgrade", f"--target={folder}", *packages]
        print(*words, file=sys.stderr)
        subprocess.run([sys.executable, "-m", *words], check=True)
    sys.path.append(str(folder))
    add_flags(f"--xla_gpu_cuda_data_dir={folder / 'nvidia' / 'cu13'}")
