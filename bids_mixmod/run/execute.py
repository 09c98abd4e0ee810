"""Running jobs, so that one input's failure costs no other its result."""

import logging
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from ..errors import FILE_ONLY, Failure
from ..options import Options
from ..workflows.graph import JobNode, build_graph
from ..workflows.job import Job
from .plugins import Plugin
from .workers import Task, run_tasks

LOGGER = logging.getLogger(__name__)
#: Called as each job ends.
Done: TypeAlias = Callable[[Job, Failure | None], None]
#: Inputs in one graph for a plugin. Nipype's bookkeeping grows faster than its graph.
_BATCH = 200
_KILLED = "Its job ended without a result, probably killed for time or memory. Ask for more."


def execute(
    jobs: Sequence[Job], options: Options, plugin: Plugin | None, work_dir: Path, done: Done
) -> None:
    """Run each job as a graph of its own, or hand them in batches to the user's plugin."""
    if plugin is None:
        tasks = [
            Task(j.source.path, partial(_run_alone, j, options, work_dir), j.mem_mb) for j in jobs
        ]
        for index, failure in run_tasks(tasks, options.nprocs, options.mem_mb):
            done(jobs[index], failure)
        return
    # The SLURM plugin builds its job names from this.
    os.environ.setdefault("LOGNAME", os.environ.get("USER", "mixmod"))
    limits = {"n_procs": options.nprocs, "memory_gb": options.mem_mb / 1024}
    plugin = plugin._replace(args={**limits, "raise_insufficient": False, **(plugin.args or {})})
    for start in range(0, len(jobs), _BATCH):
        _run_graph(jobs[start : start + _BATCH], options, plugin, work_dir, done)


def _run_alone(job: Job, options: Options, work_dir: Path) -> Failure | None:
    outcomes = []
    _run_graph([job], options, Plugin(), work_dir, lambda _, failure: outcomes.append(failure))
    return outcomes[0]


def _run_graph(
    jobs: Sequence[Job], options: Options, plugin: Plugin, work_dir: Path, done: Done
) -> None:
    folder = Path(tempfile.mkdtemp(dir=work_dir))
    by_source = {job.source.path: job for job in jobs}
    left = Counter(by_source.keys())
    failures: dict[Path, Failure] = {}

    def on_status(node: JobNode, status: str) -> None:
        if status == "exception":
            failures.setdefault(node.source, node.failure or Failure(node.source, _KILLED))
        elif status == "end":
            left[node.source] -= 1
            if not left[node.source]:
                done(by_source[node.source], None)

    try:
        workflow = build_graph(jobs, options, folder)
        left = Counter(workflow.get_node(name).source for name in workflow.list_node_names())
        if not plugin.is_local:
            workflow.config["execution"]["poll_sleep_duration"] = 2
        workflow.run(plugin.name, {**(plugin.args or {}), "status_callback": on_status})
    except Exception as error:
        for source in (+left).keys() - failures.keys():
            failures[source] = plugin.failure(source, error)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    for source in +left:
        LOGGER.debug("%s", failures[source].trace, extra=FILE_ONLY)
        done(by_source[source], failures[source])
