"""The CPUs and memory that this job may use, which on a cluster are far less than the host's."""

import os
from collections.abc import Iterator
from pathlib import Path


def cpus(root: Path = Path("/")) -> int:
    """Return the fewest CPUs that affinity, control groups and Slurm allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(_env_number("SLURM_CPUS_PER_TASK") or _env_number("SLURM_CPUS_ON_NODE"))
    for folder in _control_groups(root, "cpu"):
        quota, period = (_numbers(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        pair = _numbers(folder / "cpu.max") or quota + period
        if len(pair) == 2:
            limits.append(max(pair[0] // pair[1], 1))
    return min(filter(None, limits), default=1)


def memory_mb(root: Path = Path("/")) -> int:
    """Return the least memory that the machine, control groups and Slurm allow."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**20]
    slurm_cpus = _env_number("SLURM_CPUS_ON_NODE") or _env_number("SLURM_CPUS_PER_TASK") or 1
    limits.append(
        _env_number("SLURM_MEM_PER_NODE") or _env_number("SLURM_MEM_PER_CPU") * slurm_cpus
    )
    for folder in _control_groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += [size // 2**20 for size in _numbers(folder / name)]
    return min(filter(None, limits))


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield this process's control groups and those above them, of version 1 or 2."""
    top = root / "sys/fs/cgroup"
    for line in _read_or_empty(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mounts = [top]
        elif controller in controllers.split(","):
            # The kernel and the mount need not list the controllers in one order.
            mounts = [mount for mount in top.glob("*") if controller in mount.name.split(",")]
        else:
            continue
        own = Path(path.lstrip("/"))
        yield from (mount / part for mount in mounts for part in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """Return a file's numbers, less the `max` or -1 that stands for no limit."""
    return [int(word) for word in _read_or_empty(path).split() if word.isdecimal()]


def _read_or_empty(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _env_number(name: str) -> int:
    """Return an environment variable as a whole number, or 0 if it is unset or is none."""
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
