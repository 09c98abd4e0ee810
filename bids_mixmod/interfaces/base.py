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
from ..derivatives.step_kinds import StepKind
from ..extensions import files_of_image
from ..images.formats import open_image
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
    if option.is_list:
        return traits.List(Checked("", option.type.check), **metadata)
    return Checked(default, option.type.check, **metadata)


class ImageInputs(BaseInterfaceInputSpec):
    """An image with its mask. The hash covers the files that are read beside the named ones."""

    in_file = File(exists=True, mandatory=True, desc="3D or 4D image, or a surface file")
    mask_file = File(exists=True, desc="brain mask, on any grid in the same space")

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return what decides whether Nipype runs a node again."""
        listed, value = super().get_hashval(hash_method)
        beside: list[Any] = []
        for name, given in sorted(self.get_traitsfree().items()):
            # A MapNode has lists.
            for path in (Path(item) for item in flatten([given]) if isinstance(item, str)):
                if path.is_file():
                    table = None if name in ("in_file", "mask_file") else table_of(path)
                    read = [str(file) for file in (*files_of_image(path), table)]
                    beside += self._get_sorteddict(read, hash_method=hash_method)
                    beside += (
                        [statistic_stated_beside(path), stated_time(path)]
                        if name == "in_file"
                        else []
                    )
        digest = md5(f"{value}{beside}".encode(), usedforsecurity=False).hexdigest()
        return [*listed, ("beside", repr(beside))], digest


def inputs_for(*stages: Stage, model: str | None = None) -> type:
    """Return `ImageInputs` with an input for each setting of these stages that `model` takes."""
    own = {
        option.trait: trait_for(option)
        for name, option in options_of(*stages).items()
        if name != "models" and model in (option.models or [model])
    }
    return type("SettingInputs", (ImageInputs,), own)


def outputs_for(kind: StepKind) -> type:
    """Return a specification with an output for each file of a kind of step."""
    own = {
        f"{role}_file": File(exists=True, desc=o.description) for role, o in kind.outputs.items()
    }
    return type("StepOutputs", (TraitedSpec,), own)


def settings_taken(spec: Any) -> dict[str, Option]:
    """Return by name the settings that an interface's `inputs` have a place for."""
    names = spec.get()
    return {name: own for name, own in OPTIONS.items() if own.trait in names}


class StepInterface(SimpleInterface):
    """An interface whose work is one function from files and settings to files."""

    #: Whether its output notes how it was made, for `DerivativesSink`. The commands turn this off.
    notes_upstream = True
    _results: dict[str, Any]

    def _run_interface(self, runtime: Any) -> Any:
        given = self.inputs.get_traitsfree()
        settings = {name: given[own.trait] for name, own in OPTIONS.items() if own.trait in given}
        files = {name: Path(given[name]).absolute() for name in given if name.endswith("_file")}
        # A setting's file is never taken for one of its words, such as `group`.
        settings |= {name: files[own.trait] for name, own in OPTIONS.items() if own.trait in files}
        made = self._work(Settings(**settings), files, Path(runtime.cwd))
        self._results = {f"{role}_file": str(path) for role, path in made.items()}
        return runtime

    def _work(self, settings: Settings, files: dict[str, Path], folder: Path) -> dict[str, Path]:
        """Make the outputs in `folder`, and return them by role. `files` go by their inputs."""
        raise NotImplementedError

    def _upstream(self, files: dict[str, Path], own: dict[str, Any]) -> dict[str, Any]:
        """Return the note for the sink: `own` settings, the files read, and what came before."""
        read = {name: files[name] for name in ("mask_file", "confounds_file") if name in files}
        noted = {key: str(v) if isinstance(v, Path) else v for key, v in (own | read).items()}
        return (noted if self.notes_upstream else {}) | upstream_of(open_image(files["in_file"]))
