"""What the interfaces share."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import SimpleInterface, isdefined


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
