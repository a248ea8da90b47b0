"""How many cores this process should keep busy."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")
_BOUND_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
"""These launchers may have given each rank its own cores already."""


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    return max(min([_affinity(), *_quotas()]), 1)


def cores_of_rank() -> int:
    """This process's share, where a launcher has started several ranks on the machine."""
    ranks = _number("LOCAL_WORLD_SIZE")
    if (
        not ranks
        and "LOCAL_RANK" in os.environ
        and os.environ.get("MASTER_ADDR") in ("127.0.0.1", "localhost")
    ):
        ranks = _number("WORLD_SIZE")  # Lightning states no more than this
    if ranks:
        return max(usable_cores() // ranks, 1)
    ranks = next(filter(None, map(_number, _BOUND_RANKS)), 1)
    return max(min(_affinity(), min([os.cpu_count() or 1, *_quotas()]) // ranks), 1)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quotas() -> Iterator[int]:
    """Of this process's control group and those above it, in version 2 and in version 1."""
    own = ""
    with suppress(OSError):
        own = next((line[3:] for line in _OWN_CGROUP.read_text().splitlines() if line.startswith("0::")), "")
    group = Path(own.lstrip("/"))
    files = [[_CGROUPS / each / "cpu.max"] for each in (group, *group.parents)]
    for folder in ("cpu", "cpu,cpuacct", "cpuacct,cpu"):
        files.append([_CGROUPS / folder / name for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")])
    for paths in files:
        with suppress(OSError, ValueError):  # no such group, or "max"
            quota, period = map(int, " ".join(path.read_text() for path in paths).split())
            if quota > 0:
                yield math.ceil(quota / period)
