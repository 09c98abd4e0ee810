"""The file behind --use-plugin."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from nipype.pipeline import plugins

from ..errors import Failure, InputError, UsageError, is_disk_full
from ..files import read_text

_LOCAL = ("Linear", "MultiProc", "LegacyMultiProc")
#: The plugins that wait for their jobs, by the command with which they submit one.
_SUBMITTERS = {"SLURM": "sbatch", "LSF": "bsub", "OAR": "oarsub", "Condor": "condor_qsub"}
_SUBMITTERS |= {"PBS": "qsub", "SGE": "qsub"}
#: Nipype takes its arguments on trust, and fails on a wrong one in the middle of a run.
_COUNTS = ("n_procs", "max_jobs", "maxtasksperchild", "max_jobname_len")
_AMOUNTS = ("memory_gb", "max_tries", "retry_timeout")
_TEXTS = ("template", "jobid_re", "sbatch_args", "qsub_args", "bsub_args", "oarsub_args")


class Plugin(NamedTuple):
    """A Nipype execution plugin."""

    name: str = "Linear"
    args: dict[str, Any] | None = None
    file: Path | None = None

    @property
    def is_local(self) -> bool:
        """Whether all nodes run on this machine."""
        return self.name in _LOCAL

    @property
    def obstacle(self) -> str | None:
        """Why it cannot run on this machine, if that is plain."""
        command = _SUBMITTERS.get(self.name)
        if command is None or shutil.which(command):
            return None
        return (
            f"--use-plugin: {self.file} names {self.name}, but {command} is not on PATH. "
            "Run on a machine that can submit jobs, and outside a container."
        )

    def failure(self, source: Path, error: Exception) -> Failure:
        """Return the failure of an input for an error that no node has raised."""
        failure = Failure.of(source, error)
        if self.file is None or is_disk_full(error):
            return failure
        how = "" if self.is_local else " with a job by hand"
        blame = f"The plugin in {self.file} could not run it. Check its arguments{how}."
        return failure._replace(cause=f"{blame} {failure.cause}")


def read_plugin(path: Path) -> Plugin:
    """Read a YAML or JSON file with `plugin` and, optionally, `plugin_args`."""
    try:
        content = yaml.safe_load(read_text(path))
    except (InputError, yaml.YAMLError) as error:
        raise UsageError(f"--use-plugin: cannot read {path}: {error}") from error
    content = content if isinstance(content, dict) else {}
    name, args = str(content.get("plugin")), content.get("plugin_args") or {}
    kind = getattr(plugins, f"{name}Plugin", None)
    if kind is None:
        fault: str | None = "names no Nipype plugin. Write `plugin: SLURM`."
    elif issubclass(kind, plugins.base.GraphPluginBase):
        fault = f"names {name}, which returns before its results exist. Use one such as SLURM."
    elif name == "Debug":
        fault = "names Debug, which runs nothing. Use one such as Linear."
    elif not isinstance(args, dict):
        fault = "has plugin_args that are not names with values. Write such as `n_procs: 2`."
    else:
        fault = next(filter(None, (_wrong_argument(*item) for item in args.items())), None)
    if fault:
        raise UsageError(f"--use-plugin: {path} {fault}")
    return Plugin(name, args, path)


def _wrong_argument(key: str, value: object) -> str | None:
    if value is None and (key == "maxtasksperchild" or str(key).endswith("_args")):
        return None
    number = value if isinstance(value, int | float) else -1
    if key in _COUNTS and not (number >= 1 and (key == "max_jobs" or isinstance(value, int))):
        wanted = "a whole number above 0, without quotes"
    elif key in _AMOUNTS and not number >= 0:
        wanted = "a number, without quotes or a unit"
    elif key in _TEXTS and not isinstance(value, str):
        wanted = "one piece of text"
    else:
        return None
    return f"gives {key} as {value!r}. Make it {wanted}."
