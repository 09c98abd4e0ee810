"""Running jobs, so that one input's failure costs no other its result."""

import os
import shutil
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from ..options import Options
from .graph import build_graph, job_index
from .plan import Job
from .plugins import Plugin
from .workers import Task, cause_of, run_tasks

#: Called as each job ends, with the cause of its failure or None.
Done: TypeAlias = Callable[[Job, str | None], None]
#: Inputs in one graph for a plugin. Nipype's bookkeeping grows faster than its graph.
_BATCH = 200


def execute(
    jobs: Sequence[Job], options: Options, plugin: Plugin | None, work_dir: Path, done: Done
) -> None:
    """Run each job as a graph of its own, or hand them in batches to the user's plugin."""
    if plugin is None:
        tasks = [Task(partial(_run_alone, job, options, work_dir), job.mem_mb) for job in jobs]
        for index, failure in run_tasks(tasks, options.nprocs, options.mem_mb):
            done(jobs[index], failure)
        return
    # The SLURM plugin builds its job names from this.
    os.environ.setdefault("LOGNAME", os.environ.get("USER", "mixmod"))
    limits = {"n_procs": options.nprocs, "memory_gb": options.mem_mb / 1024}
    plugin = Plugin(plugin.name, {**limits, "raise_insufficient": False, **(plugin.args or {})})
    for start in range(0, len(jobs), _BATCH):
        _run_graph(jobs[start : start + _BATCH], options, plugin, work_dir, done)


def _run_alone(job: Job, options: Options, work_dir: Path) -> str | None:
    outcomes = []
    _run_graph([job], options, Plugin(), work_dir, lambda _, failure: outcomes.append(failure))
    return outcomes[0]


def _run_graph(
    jobs: Sequence[Job], options: Options, plugin: Plugin, work_dir: Path, done: Done
) -> None:
    folder = Path(tempfile.mkdtemp(dir=work_dir))
    failures: dict[int, str] = {}
    left: Counter[int] = Counter(dict.fromkeys(range(len(jobs)), 1))

    def on_status(node: Any, status: str) -> None:
        index = job_index(node)
        if status == "exception" and (trace := _node_trace(node)):
            failures.setdefault(index, cause_of(trace))
        elif status == "end":
            left[index] -= 1
            if not left[index]:
                done(jobs[index], None)

    fallback = "It was not run. See the log."
    try:
        workflow = build_graph(jobs, options, folder)
        left = Counter(job_index(workflow.get_node(name)) for name in workflow.list_node_names())
        if not plugin.is_local:
            workflow.config["execution"]["poll_sleep_duration"] = 2
        workflow.run(plugin.name, {**(plugin.args or {}), "status_callback": on_status})
    except Exception:
        fallback = cause_of(traceback.format_exc())
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    for index in +left:
        done(jobs[index], failures.get(index, fallback))


def _node_trace(node: Any) -> str | None:
    try:
        return str(node.result.runtime.traceback)
    except Exception:
        # The node left no result: the disk was full, or the cluster killed it.
        return None
