"""The sub-workflow for other people's pipelines."""

from typing import Any

# Before Nipype, whose telemetry it turns off.
from ..interfaces import ResampleToMNI  # isort: split

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..interfaces.mixture import INTERFACES
from ..options import Model
from ..results.outputs import FIT_OUTPUTS


def result_fields(null_z: bool) -> list[str]:
    """Return the names of a mixture interface's outputs."""
    return [f"{role}_file" for role in (*FIT_OUTPUTS, "clusters") if null_z or role != "null_z"]


def init_mixmod_wf(
    model: Model = "bgim",
    *,
    space: str | None = None,
    resolution: float = 2.0,
    name: str = "mixmod_wf",
    **fit_inputs: Any,
) -> Workflow:
    """Return a workflow that fits `model`, after resampling if a `space` is given.

    `inputnode` has `in_file` and the optional `mask_file`. `outputnode` has the outputs of the
    model's interface, which takes `fit_inputs`, such as `threshold`, `fdr` and `spatial`.
    """
    if model not in INTERFACES:
        raise ValueError(f"model must be one of {', '.join(INTERFACES)}, not {model!r}.")
    fields = result_fields(null_z=True)
    inputnode = Node(IdentityInterface(["in_file", "mask_file"], False), name="inputnode")
    outputnode = Node(IdentityInterface(fields, False), name="outputnode")
    fit = first = Node(INTERFACES[model](**fit_inputs), name="fit")
    workflow = Workflow(name=name)
    if space is not None:
        first = Node(ResampleToMNI(space=space, resolution=resolution), name="resample")
        workflow.connect(first, "out_file", fit, "in_file")
        if fit_inputs.get("spatial"):
            originals = [("in_file", "original_file"), ("mask_file", "mask_file")]
            workflow.connect([(inputnode, fit, originals)])
    workflow.connect([(inputnode, first, [("in_file", "in_file"), ("mask_file", "mask_file")])])
    workflow.connect([(fit, outputnode, [(field, field) for field in fields])])
    return workflow
