"""The Nipype graph of the commands: for each input, make maps, resample, fit and write."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import Undefined
from nipype.pipeline.engine import Node, Workflow

from ..errors import Failure
from ..files import write_text
from ..interfaces import ICA, DualRegression, ResampleToMNI
from ..interfaces.mixture import INTERFACES
from ..interfaces.sink import DerivationSink, PlannedSink
from ..options import Options
from .job import Job
from .mixmod import result_fields


class JobNode(Node):
    """A node that knows its input, and keeps its failure where another machine can read it."""

    source: Path
    _failure: Failure | None = None

    def run(self, updatehash: bool = False) -> Any:
        """Run the interface."""
        try:
            return super().run(updatehash)
        except Exception as error:
            failure = Failure.of(self.source, self.interface.error or error)
            # The user knows the input, and not the copy in the work folder.
            if read := getattr(self.inputs, "in_file", None):
                failure = failure._replace(cause=failure.cause.replace(read, str(self.source)))
            self._failure, self.interface.error = failure, None
            with suppress(OSError):
                write_text(self._failure_file, json.dumps([failure.cause, failure.trace]))
            raise

    @property
    def failure(self) -> Failure | None:
        """None also if it was killed, or never started."""
        with suppress(OSError):
            return Failure(self.source, *json.loads(self._failure_file.read_text()))
        return self._failure

    @property
    def _failure_file(self) -> Path:
        return Path(self.output_dir(), "failure.json")


def build_graph(jobs: Sequence[Job], options: Options, work_dir: Path) -> Workflow:
    """Return the workflow for `jobs`."""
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


def _add_job(workflow: Workflow, index: int, job: Job, options: Options) -> None:
    def add(interface: Any, name: str) -> Node:
        node = JobNode(interface, name=f"{name}_{index}", mem_gb=job.mem_mb / 1024)
        node.source = job.source.path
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

    if job.derive:
        cleaning = {"confounds": list(options.confounds), "smooth": options.smooth}
        cleaning |= {"high_pass": options.high_pass}
        inputs: dict[str, Any] = {name: value for name, value in cleaning.items() if value}
        inputs |= {"confounds_file": source.confounds.path} if source.confounds else {}
        if options.ica:
            maker = add_reader(ICA, "ica", n_components=options.ica, seed=options.seed, **inputs)
        else:
            maker = add_reader(DualRegression, "regress", group_maps=options.group_maps, **inputs)
        sink = add(DerivationSink(placement=job.derivation), "write")
        workflow.connect([(maker, sink, [(name, name) for name in maker.outputs.get()])])
        before = sink, "maps_file"
    elif job.derivation:
        files = {"in_file": str(job.derivation.derived_maps)}
    resolution, original = job.placement.resolution, before
    if resolution is not None and job.recipes:
        grid = {"space": source.name.space.name, "resolution": resolution}
        before = add_reader(ResampleToMNI, "resample", **grid), "out_file"
    for how in job.recipes:
        inputs = {"threshold": how.threshold} if how.fdr is None else {"fdr": how.fdr}
        inputs |= {"null_z": how.null_z, "statistic": how.statistic}
        inputs |= {} if how.dof is None else {"dof": how.dof}
        inputs |= {"spatial": True} if how.spatial else {}
        inputs |= {"mesh_files": list(map(str, job.meshes))} if job.meshes else {}
        inputs |= {"min_cluster_size": how.min_cluster_size} if how.min_cluster_size else {}
        inputs |= {"atlas_file": str(job.atlas)} if job.atlas else {}
        fit = add_reader(INTERFACES[how.model], f"fit_{how.model}", **inputs)
        if how.spatial and resolution is not None:
            if original:
                workflow.connect(*original, fit, "original_file")
            else:
                fit.inputs.original_file = files["in_file"]
                fit.inputs.mask_file = files.get("mask_file", Undefined)
        sink = add(PlannedSink(placement=job.placement), f"write_{how.model}")
        workflow.connect([(fit, sink, [(name, name) for name in result_fields(options.null_z)])])
