"""Compiling for an A100 that is not there."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# NVIDIA's figures for the A100-SXM4-80GB, under the names of XLA's `GpuDeviceInfoProto`.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


class Compiled(NamedTuple):
    text: str
    cpu_seconds: float  # of the compiler, over all its threads
    scratch_bytes: int


def is_installed() -> bool:
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


def mesh_of(num_devices: int = 1) -> jax.sharding.Mesh:
    """A mesh of up to four absent devices."""
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }} '
    config += "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    found = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x4")
    return jax.sharding.Mesh(np.array(found.devices[:num_devices]), ("problems",))


def compile_for(mesh: jax.sharding.Mesh, function: Callable[[Any], Any], batch: Any) -> Compiled:
    """`function` compiled for an array like `batch`, whose rows are shared among the devices."""
    sharding = jax.NamedSharding(mesh, jax.P("problems") if mesh.size > 1 else jax.P())
    # A new function each time, so that no cache spares the compiler its work.
    program = jax.jit(lambda batch: function(batch))
    lowered = program.lower(jax.ShapeDtypeStruct(batch.shape, batch.dtype, sharding=sharding))
    began = time.process_time()
    compiled = lowered.compile()
    seconds = time.process_time() - began
    return Compiled(compiled.as_text(), seconds, compiled.memory_analysis().temp_size_in_bytes)
