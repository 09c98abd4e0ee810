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
        """Return the device that a path lies on, and its path there."""
        for point in (seen, *seen.parents):
            if point in mounts:
                device, folder = mounts[point]
                return device, folder / seen.relative_to(point)
        return None, seen

    target_device, target = on_disk(path.resolve())
    start_device, base = on_disk(start)
    return os.path.relpath(target, base) if target_device == start_device else None


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
