"""The sub-workflow for other people's pipelines."""

from typing import Any

# Before Nipype, whose telemetry it turns off.
from ..interfaces import ResampleToMNI  # isort: split

from nipype.interfaces.utility import IdentityInterface
from nipype.pipeline.engine import Node, Workflow

from ..interfaces.mixture import FIT_FILES, INTERFACES
from ..settings import Model


def init_mixmod_wf(
    model: Model = "bgim",
    *,
    space: str | None = None,
    resolution: float = 2.0,
    name: str = "mixmod_wf",
    **fit_inputs: Any,
) -> Workflow:
    """Return a workflow that fits `model`, after resampling if a `space` is given.

    Parameters
    ----------
    model
        `bgim`, `bggm`, `gim`, `ggm` or `melodic`.
    space
        The MNI template that the maps are in, such as `MNI152NLin6Asym`. Without it they are
        fitted on their own grid.
    resolution
        The voxel size to resample to, in millimetres.
    name
        The workflow's name.
    **fit_inputs
        Inputs of the model's interface, such as `threshold`, `fdr`, `spatial` and `guide_file`.

    Returns
    -------
    Workflow
        Its `inputnode` has `in_file` and the optional `mask_file`. Its `outputnode` has the
        outputs of the model's interface.

    Examples
    --------
    >>> workflow = init_mixmod_wf(space="MNI152NLin6Asym", resolution=4, fdr=0.05)
    >>> workflow.base_dir, workflow.inputs.inputnode.in_file = "work", z_map
    >>> sorted(node.name for node in workflow.run().nodes)
    ['fit', 'resample']
    """
    if model not in INTERFACES:
        raise ValueError(f"model must be one of {', '.join(INTERFACES)}, not {model!r}.")
    fields = list(FIT_FILES)
    inputnode = Node(IdentityInterface(["in_file", "mask_file"], False), name="inputnode")
    outputnode = Node(IdentityInterface(fields, False), name="outputnode")
    fit = first = Node(INTERFACES[model](**fit_inputs), name="fit")
    workflow = Workflow(name=name)
    if space is not None:
        first = Node(ResampleToMNI(space=space, resolution=resolution), name="resample")
        workflow.connect(first, "out_file", fit, "in_file")
        originals = [("in_file", "original_file"), ("mask_file", "mask_file")]
        workflow.connect([(inputnode, fit, originals)])
    workflow.connect([(inputnode, first, [("in_file", "in_file"), ("mask_file", "mask_file")])])
    workflow.connect([(fit, outputnode, [(field, field) for field in fields])])
    return workflow
