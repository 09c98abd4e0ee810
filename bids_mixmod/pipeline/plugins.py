"""--use-plugin: reading its file, and running tasks as the nodes of a Nipype workflow."""

import logging
import os
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import yaml
from nipype.interfaces.utility import Function
from nipype.pipeline import plugins
from nipype.pipeline.engine import Node, Workflow

from ..derivatives.step import Task
from ..errors import Failure, InputError, UsageError, is_disk_full
from ..files import read_text
from .job import Job
from .workers import guarded

LOGGER = logging.getLogger(__name__)
#: The plugins that wait for their jobs, by the command with which they submit one.
_SUBMITTERS = {"SLURM": "sbatch", "LSF": "bsub", "OAR": "oarsub", "Condor": "condor_qsub"}
_SUBMITTERS |= {"PBS": "qsub", "SGE": "qsub"}
#: Nipype takes its arguments on trust, and fails on a wrong one in the middle of a command.
_COUNTS = ("n_procs", "max_jobs", "maxtasksperchild", "max_jobname_len")
_AMOUNTS = ("memory_gb", "max_tries", "retry_timeout")
_TEXTS = ("template", "jobid_re", "sbatch_args", "qsub_args", "bsub_args", "oarsub_args")
#: Tasks in one workflow. Nipype's bookkeeping grows faster than its graph.
_BATCH = 200
_KILLED = "Its job ended without a result, probably killed for time or memory. Ask for more."


def _call(work):  # type: ignore[no-untyped-def]
    """Run a task, and return its failure as an output, which comes back from another machine.

    Nipype runs this from its source alone, where the names in annotations would be unknown.
    """
    failure = work()
    return failure._asdict() if failure else None


class Plugin(NamedTuple):
    """A Nipype execution plugin, and the file that names it."""

    name: str
    args: dict[str, Any]
    file: Path

    @property
    def is_local(self) -> bool:
        """Whether all nodes run on this machine."""
        return self.name in ("Linear", "MultiProc", "LegacyMultiProc")

    def require_scheduler(self, only_warn: bool) -> None:
        """Refuse a plugin whose scheduler is not on this machine."""
        command = _SUBMITTERS.get(self.name)
        if command and not shutil.which(command):
            text = (
                f"--use-plugin: {self.file} names {self.name}, but {command} is not on PATH. "
                "Run on a machine that can submit jobs, and outside a container."
            )
            if not only_warn:
                raise UsageError(text)
            LOGGER.warning("%s", text)

    def run(self, tasks: Sequence[Task], job: Job, done: Callable[[int, Any], None]) -> None:
        """Run each task as a node, and call `done` with its index and its failure, if any."""
        # The SLURM plugin builds its job names from this.
        os.environ.setdefault("LOGNAME", os.environ.get("USER", "mixmod"))
        limits = {"n_procs": job.settings.nprocs, "memory_gb": job.settings.mem_mb / 1024}
        #: By the name of its node, the index of each task in the present batch that has not ended.
        unfinished: dict[str, int] = {}

        def on_status(node: Node, status: str) -> None:
            if status == "start" or node.name not in unfinished:
                return
            index = unfinished.pop(node.name)
            if status != "end":
                done(index, Failure(tasks[index].path, _KILLED))
                return
            failure = node.result.outputs.out
            done(index, Failure(**failure) if failure else None)

        args = {**limits, "raise_insufficient": False, **self.args, "status_callback": on_status}
        for start in range(0, len(tasks), _BATCH):
            indices = range(start, min(start + _BATCH, len(tasks)))
            unfinished = {f"input_{index}": index for index in indices}
            batch = {name: tasks[index] for name, index in unfinished.items()}
            with TemporaryDirectory(dir=job.work_dir, ignore_cleanup_errors=True) as folder:
                try:
                    self._workflow(batch, folder).run(self.name, args)
                except Exception as error:
                    for index in unfinished.values():
                        done(index, self._failure(tasks[index].path, error))

    def _workflow(self, tasks: dict[str, Task], folder: str) -> Workflow:
        workflow = Workflow(name="mixmod", base_dir=folder)
        workflow.config["execution"] = {
            "crashdump_dir": folder,
            "crashfile_format": "txt",
            "create_report": "false",
            "stop_on_first_crash": "false",
            "remove_node_directories": "false",
            "poll_sleep_duration": 0.2 if self.is_local else 2,
            # How long a shared file system may take to show a cluster job's result.
            "job_finished_timeout": 60,
        }
        for name, task in tasks.items():
            call = Function(function=_call)
            call.inputs.work = partial(guarded, task)
            workflow.add_nodes([Node(call, name, mem_gb=task.mem_mb / 1024)])
        return workflow

    def _failure(self, source: Path, error: Exception) -> Failure:
        """Return the failure of an input for an error that no node has raised."""
        failure = Failure.of(source, error)
        if is_disk_full(error):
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
