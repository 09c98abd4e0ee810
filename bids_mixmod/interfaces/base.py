"""What the interfaces share: inputs made from the declared settings, and running a step."""

from collections.abc import Callable
from functools import partial
from hashlib import md5
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from nipype.utils.misc import flatten

from ..analysis.label_files import table_of
from ..analysis.upstream import upstream_of
from ..derivatives.step import Step
from ..extensions import files_of_image
from ..images.formats import open_image
from ..inputs.source import Source
from ..inputs.statistic import statistic_stated_beside
from ..inputs.timing import stated_time
from ..options import Option, Stage
from ..settings import OPTIONS, Settings, options_of


class Checked(traits.TraitType):
    """An input that takes what `check` takes, and holds what that makes of it."""

    def __init__(self, default: Any, check: Callable[[Any], Any], **metadata: Any) -> None:
        super().__init__(default, **metadata)
        self._check = check

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        """Return the checked value, or raise a TraitError that says what it must be."""
        try:
            return self._check(value)
        except (TypeError, ValueError) as error:
            raise traits.TraitError(f"{name} {error}.") from None


def trait_for(option: Option, **metadata: Any) -> Any:
    """Return the Nipype input of a setting. `metadata` replaces what its declaration gives."""
    default = metadata.pop("default", option.default)
    metadata = {"desc": option.help, "usedefault": default not in (None, ()), **metadata}
    if option.is_file:
        one = partial(File, exists=True)
        return InputMultiObject(one(), **metadata) if option.is_list else one(**metadata)
    if option.is_list and not option.n_values:
        return traits.List(Checked("", option.type.check), **metadata)
    return Checked(default, option.type.check, **metadata)


class FileInputs(BaseInterfaceInputSpec):
    """Inputs whose hash covers all that is read of their files, and not just what Nipype's does.

    That is each file's name, which says whose map it is and of what, and the files beside it.
    """

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return what decides whether Nipype runs a node again."""
        listed, value = super().get_hashval(hash_method)
        beside: list[Any] = []
        for name, values in sorted(self.get_traitsfree().items()):
            for item in flatten([values]):  # A MapNode has lists.
                if isinstance(item, str) and Path(item).is_file():
                    beside += self._read_beside(name, Path(item), hash_method)
        digest = md5(f"{value}{beside}".encode(), usedforsecurity=False).hexdigest()
        return [*listed, ("beside", repr(beside))], digest

    def _read_beside(self, name: str, path: Path, hash_method: str | None) -> list[Any]:
        """Return what stands for all that is read of the file of one input."""
        is_image = name in ("in_file", "in_files", "mask_file")
        files = [*files_of_image(path), None if is_image else table_of(path)]
        read = [Source.in_its_dataset(path).name]
        read += self._get_sorteddict(list(map(str, files)), hash_method=hash_method)
        if name == "in_file":
            return [*read, statistic_stated_beside(path), stated_time(path)]
        return read


class ImageInputs(FileInputs):
    """An image with its mask."""

    in_file = File(exists=True, mandatory=True, desc="3D or 4D image, or a surface file")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")


def inputs_for(*stages: Stage, model: str | None = None) -> type:
    """Return `ImageInputs` with an input for each setting of these stages that `model` takes."""
    own = {
        option.trait: trait_for(option)
        for name, option in options_of(*stages).items()
        if name != "models" and model in (option.models or [model])
    }
    return type("SettingInputs", (ImageInputs,), own)


def outputs_for(step: type[Step]) -> type:
    """Return a specification with an output for each file of a step."""
    outputs = {
        f"{role}_file": File(exists=True, desc=output.description)
        for role, output in step.outputs.items()
    }
    return type("StepOutputs", (TraitedSpec,), outputs)


def settings_taken(spec: Any) -> dict[str, Option]:
    """Return by name the settings that an interface's `inputs` have a place for."""
    names = spec.get()
    return {name: own for name, own in OPTIONS.items() if own.trait in names}


class StepInterface(SimpleInterface):
    """An interface whose work is one function from files and settings to files."""

    #: Whether one of our commands runs it. A command warns and records by itself, whereas a node
    #: notes in its output how that was made, for `DerivativesSink`.
    _is_in_command = False
    #: What a command has read of the inputs already.
    _prepared: Any = None
    _results: dict[str, Any]

    def set_for_command(self, settings: Settings, prepared: object) -> None:
        """Take those of a command's settings that it has inputs for. Not for use in workflows."""
        self._is_in_command = True
        self._prepared = prepared
        for name, option in settings_taken(self.inputs).items():
            value = getattr(settings, name)
            if value != option.default:
                setattr(self.inputs, option.trait, list(value) if option.is_list else value)

    def _run_interface(self, runtime: Any) -> Any:
        given = self.inputs.get_traitsfree()
        settings = {name: given[own.trait] for name, own in OPTIONS.items() if own.trait in given}
        files = {name: Path(given[name]).absolute() for name in given if name.endswith("_file")}
        # A setting's file is never taken for one of its words, such as `group`.
        settings |= {name: files[own.trait] for name, own in OPTIONS.items() if own.trait in files}
        made = self._work(Settings(**settings), files, Path(runtime.cwd))
        self._results = {
            f"{role}_file": list(map(str, paths)) if isinstance(paths, list) else str(paths)
            for role, paths in made.items()
        }
        return runtime

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Any]:
        """Make the outputs in `folder`, and return their paths by role.

        `files` go by their inputs.
        """
        raise NotImplementedError

    def _upstream(self, files: dict[str, Path], own: dict[str, Any]) -> dict[str, Any]:
        """Return the note for the sink: `own` settings, the files read, and what came before."""
        read = {name: files[name] for name in ("mask_file", "confounds_file") if name in files}
        noted = {key: str(v) if isinstance(v, Path) else v for key, v in (own | read).items()}
        return ({} if self._is_in_command else noted) | upstream_of(open_image(files["in_file"]))
