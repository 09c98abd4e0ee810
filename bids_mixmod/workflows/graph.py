"""The Nipype graph of the commands: for each input, regress, resample, fit and write."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from ..dataset.outputs import REGRESSION_OUTPUTS
from ..interfaces import DualRegression, ResampleToMNI
from ..interfaces.mixture import INTERFACES
from ..interfaces.sink import PlannedSink, RegressionSink
from ..options import Options
from .mixmod import result_fields
from .plan import Job
from .recipes import recipe


def build_graph(jobs: Sequence[Job], options: Options, work_dir: Path) -> Workflow:
    """Return the workflow for `jobs`. Each node's name ends in its job's index."""
    workflow = Workflow(name="mixmod", base_dir=str(work_dir))
    workflow.config["execution"] = {
        "crashdump_dir": str(work_dir),
        "crashfile_format": "txt",
        "create_report": "false",
        "stop_on_first_crash": "false",
        "remove_node_directories": "false",
        "poll_sleep_duration": 0.2,
        # How long a shared file system may take to show a cluster job's result.
        "job_finished_timeout": 60,
    }
    for index, job in enumerate(jobs):
        _add_job(workflow, index, job, options)
    return workflow


def job_index(node: Node) -> int:
    """Return the index of the job that a node belongs to."""
    return int(node.name.rpartition("_")[2])


def _add_job(workflow: Workflow, index: int, job: Job, options: Options) -> None:
    def add(interface: Any, name: str) -> Node:
        node = Node(interface, name=f"{name}_{index}", mem_gb=job.mem_mb / 1024)
        workflow.add_nodes([node])
        return node

    source = job.source
    # What the next step reads: either these files, or the output of the node before it.
    files = {"in_file": str(source.path)}
    files |= {"mask_file": str(source.mask.path)} if source.mask else {}
    before: tuple[Node, str] | None = None

    def add_reader(interface: Any, name: str, **inputs: Any) -> Node:
        node = add(interface(**inputs, **({} if before else files)), name)
        if before:
            workflow.connect(*before, node, "in_file")
        return node

    if job.regress:
        inputs: dict[str, Any] = {"group_maps": str(options.group_maps)}
        if source.confounds:
            inputs |= {
                "confounds_file": source.confounds.path,
                "confounds": list(options.confounds),
            }
        regress = add_reader(DualRegression, "regress", **inputs)
        sink = add(RegressionSink(placement=job.regression), "write")
        workflow.connect([(regress, sink, [(f"{r}_file",) * 2 for r in REGRESSION_OUTPUTS])])
        before = sink, "maps_file"
    elif job.regression:
        files = {"in_file": str(job.regression.path(REGRESSION_OUTPUTS["maps"], None, ".nii.gz"))}
    if job.resolution is not None and job.models:
        grid = {"space": source.name.entities["space"], "resolution": job.resolution}
        before = add_reader(ResampleToMNI, "resample", **grid), "out_file"
    for model in job.models:
        how = recipe(options, source, model)
        inputs = {"threshold": how.threshold} if how.fdr is None else {"fdr": how.fdr}
        inputs |= {"null_z": how.null_z, "statistic": how.statistic}
        inputs |= {} if how.dof is None else {"dof": how.dof}
        fit = add_reader(INTERFACES[model], f"fit_{model}", **inputs)
        sink = add(PlannedSink(placement=job.placement), f"write_{model}")
        workflow.connect([(fit, sink, [(name, name) for name in result_fields(options.null_z)])])
