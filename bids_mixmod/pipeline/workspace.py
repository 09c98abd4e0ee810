"""What a step computes with: a folder of its own, and the interfaces that users have too."""

from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from ..derivatives.step import Count, RunTasks
from ..settings import Settings


def load_interfaces() -> ModuleType:
    """Import the interfaces. That loads Nipype, which a command with nothing to compute spares."""
    from .. import interfaces

    return interfaces


@dataclass
class StepWorkspace:
    """The `Workspace` of the steps on one input.

    `run_tasks` and `count` are for those outside a worker.
    """

    folder: Path
    run_tasks: RunTasks
    count: Count
    _outputs: dict[str, dict[str, Path]] = field(default_factory=dict)

    def run_interface(
        self, name: str, settings: Settings, prepared: object = None, **inputs: Any
    ) -> dict[str, Path]:
        """Run an interface with those of the settings that it takes, and return its files by role.

        It runs once for equal inputs, so the fits of several models share one resampling.
        """
        interface = getattr(load_interfaces(), name)(**inputs)
        interface.set_for_command(settings, prepared)
        key = f"{name} {interface.inputs.get_traitsfree()}"
        if key not in self._outputs:
            outputs = interface.run(cwd=self.folder).outputs.get_traitsfree()
            self._outputs[key] = {
                output.removesuffix("_file"): Path(path) for output, path in outputs.items()
            }
        return self._outputs[key]
