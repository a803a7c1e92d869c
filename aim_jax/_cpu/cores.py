"""Counting the cores that this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")


def _quota(folder: Path) -> float:
    """Return the CPU quota of the cgroup in this folder, in cores, or inf if it has none."""
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        with contextlib.suppress(OSError, ValueError):
            allowed, period = " ".join((folder / name).read_text() for name in names).split()
            return int(allowed) / int(period) if int(allowed) > 0 else math.inf
    return math.inf


@functools.cache
def _cgroup_cores() -> float:
    """The tightest quota on this process's group and those above it, in version 1 or 2."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        groups += [x.split(":", 2)[2] for x in Path("/proc/self/cgroup").read_text().splitlines()]
    folders = {each for group in map(Path, groups) for each in (group, *group.parents)}
    return min(
        _quota(root / x.relative_to("/")) for root in (CGROUPS, CGROUPS / "cpu") for x in folders
    )


def available() -> int:
    """Return how many cores the affinity and the quota of this process allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(allowed or 1, _cgroup_cores())), 1)
