import gc
import os

import hypothesis
import jax
import pytest

from aim_jax._cpu import compiler
from aim_jax._run import devices

os.environ["MPLBACKEND"] = "agg"

# Most of the suite's time is compilation, which these flags cut severalfold. They are read once,
# when the backend starts, so the demonstration, in its subprocess, gets the usual compiler. They
# can hide faults, so CI runs the tests marked `usual_compiler` with USUAL_COMPILER set.
QUICK_COMPILER = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICK_COMPILER += " --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
with pytest.MonkeyPatch.context() as patch:
    if not os.environ.get("USUAL_COMPILER"):
        patch.setenv("XLA_FLAGS", f"{os.environ.get('XLA_FLAGS', '')} {QUICK_COMPILER}")
        compiler.LEVEL_IN_TURN, compiler.WIDE_VECTORS = 0, {}  # they would override that flag
        jax.config.update("jax_traceback_in_locations_limit", 0)  # XLA would carry them along
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.numpy.ones(1).block_until_ready()

gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few cycles

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=12
)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark every case of a `mostly_slow` test as `slow`, except for its first."""
    seen = set()
    for item in items:
        if item.get_closest_marker("mostly_slow") and item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)


@pytest.fixture
def x64_off():
    """JAX as most people run it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def on_cpu():
    """For tests of a CPU's threads and blocks, on a machine that has an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """A plain call takes the CPU for a GPU, whose arrays NumPy cannot read in place."""
    monkeypatch.setattr(devices, "bring_together", lambda arrays, *_: (arrays, "gpu"))
    monkeypatch.setattr(devices, "fits_numpy", lambda array: False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    yield
    jax.clear_caches()  # thousands of live kernels exhaust a process's memory maps
