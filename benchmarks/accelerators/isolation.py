"""Running Python so that it can load the TPU's compiler on a machine that has no TPU.

As libtpu loads, it asks a cloud metadata server about the machine. The settings here stop that,
and a network namespace with no interface makes sure. This module does not import JAX.

`python -m benchmarks.accelerators.isolation ARGUMENTS` runs `python ARGUMENTS` in that way.
"""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
DEVICE_FILES = "nvidia0", "kfd", "dxg", "accel0"  # NVIDIA, AMD, a GPU under WSL, an older TPU
GOOGLE = "0x1ae0"  # the PCI vendor of a newer TPU, which the VFIO driver holds


def has_device() -> bool:
    """Whether there is a GPU or TPU. Asking JAX would load libtpu."""
    vendors = Path("/sys/bus/pci/drivers/vfio-pci").glob("*/vendor")
    has_tpu = any(path.read_text().strip() == GOOGLE for path in vendors)
    return has_tpu or any(Path("/dev", name).exists() for name in DEVICE_FILES)


def is_isolated() -> bool:
    """Whether this process has the settings, and no route out."""
    if not SETTINGS.items() <= os.environ.items():
        return False
    return {name for _, name in socket.if_nameindex()} <= {"lo"}


def _unshare() -> list[str] | None:
    """The command that makes an empty network namespace, or None if none can be made."""
    for command in (["unshare", "--net"], ["unshare", "--net", "--map-root-user"]):
        if shutil.which("unshare") and not subprocess.call(
            [*command, "true"], stderr=subprocess.DEVNULL
        ):
            return command
    return None


def run_python(*arguments: str) -> int:
    """The exit status of Python with these arguments, in isolation. It is skipped without that."""
    command, checked = (
        _unshare(),
        "import sys; from benchmarks.accelerators import isolation as x; ",
    )
    checked += "sys.exit(not x.is_isolated())"
    environment = os.environ | SETTINGS
    if command is None or subprocess.call(
        [*command, sys.executable, "-c", checked], env=environment
    ):
        print("Skipped: compiling with no device needs an empty network namespace, from `unshare`.")
        return 0
    return subprocess.call([*command, sys.executable, *arguments], env=environment)


if __name__ == "__main__":
    sys.exit(run_python(*sys.argv[1:]))
