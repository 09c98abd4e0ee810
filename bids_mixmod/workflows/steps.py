"""Running the steps of one input, through the interfaces that users put in their own workflows."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..derivatives import step_kinds
from ..derivatives.publish import publish
from ..derivatives.steps import Step
from ..errors import Failure
from ..interfaces import ICA, DualRegression, ResampleToMNI
from ..interfaces.base import settings_taken
from ..interfaces.mixture import INTERFACES
from ..settings import Settings

#: By the key of its `StepKind`, the interface of each way to make maps from a run.
_MAKERS = {step_kinds.ICA.key: ICA, step_kinds.DUAL_REGRESSION.key: DualRegression}


def run_steps(steps: Sequence[Step], work_dir: Path) -> Failure | None:
    """Compute and publish steps in turn, and return the first failure.

    Where one model fails, the others are still fitted.
    """
    source, failure = steps[0].input.source, None
    read = {"in_file": source, "mask_file": source.mask, "confounds_file": source.confounds}

    @cache
    def resampled(**files: Path) -> Path:
        inputs = {"space": source.name.space.name, **files}
        return _run(ResampleToMNI, steps[0].settings, folder, inputs)["out"]

    with TemporaryDirectory(dir=work_dir, ignore_cleanup_errors=True) as folder:
        for step in steps:
            record, settings = step.record, step.settings
            files = {name: file.path for name, file in read.items() if file}
            files = {"in_file": record.derived_maps} if record.derived_maps else files
            try:
                if record.resolution:
                    files |= {"in_file": resampled(**files), "original_file": files["in_file"]}
                interface = INTERFACES[settings.model] if record.model else _MAKERS[record.kind.key]
                publish(step, _run(interface, settings, folder, files))
            except Exception as error:
                found = Failure.of(source.path, error)
                # The user knows the input, and not its copy in the work folder.
                cause = found.cause.replace(str(files["in_file"]), str(source.path))
                failure = failure or found._replace(cause=cause)
                if not record.model:
                    break
    return failure


def _run(kind: type, settings: Settings, folder: str, inputs: dict[str, Any]) -> dict[str, Path]:
    """Run an interface with the settings that it has inputs for. Return its files by role."""
    interface = kind(**inputs)
    interface.notes_upstream = False
    for name, option in settings_taken(interface.inputs).items():
        if (value := getattr(settings, name)) != option.default:
            setattr(interface.inputs, option.trait, list(value) if option.is_list else value)
    outputs = interface.run(cwd=folder).outputs.get_traitsfree()
    return {name.removesuffix("_file"): Path(path) for name, path in outputs.items()}
