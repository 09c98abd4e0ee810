"""What the interfaces share."""

from hashlib import md5
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, SimpleInterface, isdefined
from nipype.utils.misc import flatten

from ..analysis.label_tables import table_of
from ..extensions import parts
from ..inputs.statistic import stated_beside


class FileInputs(BaseInterfaceInputSpec):
    """Inputs whose hash covers the files that are read beside the named ones."""

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[Any], str]:
        """Return what decides whether Nipype runs a node again."""
        listed, value = super().get_hashval(hash_method)
        beside: list[Any] = []
        for name, given in sorted(self.get_traitsfree().items()):
            if name not in ("in_file", "original_file", "mask_file", "group_maps", "atlas_file"):
                continue
            # A MapNode has lists.
            for path in map(Path, flatten([given])):
                halves = [str(half) for half in parts(path) if half != path]
                halves += [str(table_of(path))] if name == "atlas_file" else []
                beside += self._get_sorteddict(halves, hash_method=hash_method)
                beside += self._said_beside(path) if name == "in_file" else []
        digest = md5(f"{value}{beside}".encode(), usedforsecurity=False).hexdigest()
        return [*listed, ("beside", repr(beside))], digest

    def _said_beside(self, in_file: Path) -> list[object]:
        """Return what the interface takes from the name and the sidecars of its input."""
        return [stated_beside(in_file)]


class FileInterface(SimpleInterface):
    """An interface whose work is one function from files to files."""

    _results: dict[str, Any]
    #: What the last run raised. Nipype itself hands on only the text of a traceback.
    error: Exception | None = None

    def _run_interface(self, runtime: Any) -> Any:
        try:
            self._work(Path(runtime.cwd))
        except Exception as error:
            self.error = error
            raise
        return runtime

    def _work(self, folder: Path) -> None:
        """Make the outputs in `folder`, and set them."""
        raise NotImplementedError

    def _given(self, name: str) -> Any:
        """Return an input, or None if it is not set."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def _path(self, name: str) -> Path | None:
        value = self._given(name)
        return None if value is None else Path(value).absolute()

    def _set_outputs(self, files: dict[str, Path]) -> None:
        self._results = {f"{role}_file": str(path) for role, path in files.items()}
