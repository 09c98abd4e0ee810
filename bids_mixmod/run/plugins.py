"""The file behind --use-plugin."""

from pathlib import Path
from typing import Any, NamedTuple

import yaml
from nipype.pipeline import plugins

from ..errors import InputError, UsageError
from ..files import read_text


class Plugin(NamedTuple):
    """A Nipype execution plugin."""

    name: str = "Linear"
    args: dict[str, Any] | None = None

    @property
    def is_local(self) -> bool:
        """Whether all nodes run on this machine."""
        return self.name in ("Linear", "MultiProc", "LegacyMultiProc")


def read_plugin(path: Path) -> Plugin:
    """Read a YAML or JSON file with `plugin` and, optionally, `plugin_args`."""
    try:
        content = yaml.safe_load(read_text(path))
    except (InputError, yaml.YAMLError) as error:
        raise UsageError(f"--use-plugin: cannot read {path}: {error}") from error
    if not isinstance(content, dict) or not isinstance(content.get("plugin_args") or {}, dict):
        content = {}
    name = str(content.get("plugin"))
    kind = getattr(plugins, f"{name}Plugin", None)
    if kind is None:
        raise UsageError(f"--use-plugin: {path} names no Nipype plugin. Write `plugin: SLURM`.")
    if issubclass(kind, plugins.base.GraphPluginBase):
        raise UsageError(
            f"--use-plugin: {name} returns before its results exist. Use a plugin that waits, "
            "such as SLURM."
        )
    return Plugin(name, content.get("plugin_args"))
