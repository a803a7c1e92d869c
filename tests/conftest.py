import os

# Most of the suite's time is compilation, which this halves. Subprocesses inherit it.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "agg"

import hypothesis
import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=12
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64_off():
    """JAX as most people run it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    yield
    jax.clear_caches()  # thousands of live kernels exhaust a process's memory maps
