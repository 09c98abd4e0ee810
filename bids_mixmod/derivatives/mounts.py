"""Seeing through bind mounts, by which a container shows folders under other names."""

import os
import re
from pathlib import Path


def relative_on_disk(path: Path, start: Path) -> str | None:
    """Return the way from `start` to `path` as their file system has it, if they share one."""
    try:
        lines = os.fsdecode(Path("/proc/self/mountinfo").read_bytes()).splitlines()
    except OSError:
        return None
    mounts = {}
    for line in lines:
        device, folder, point = map(_unescaped, line.split(" ")[2:5])
        mounts[Path(point)] = device, Path(folder)

    def on_disk(seen: Path) -> tuple[str | None, Path]:
        point = next((above for above in (seen, *seen.parents) if above in mounts), None)
        return (
            (mounts[point][0], mounts[point][1] / seen.relative_to(point))
            if point
            else (None, seen)
        )

    (own, target), (other, base) = on_disk(path.resolve()), on_disk(start)
    return os.path.relpath(target, base) if own == other else None


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
