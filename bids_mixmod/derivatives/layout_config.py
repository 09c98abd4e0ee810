"""The entities that pybids needs, beside its own, to tell our outputs apart.

`BIDSLayout` reads a file of this name by itself, so a user has nothing to pass. pybids searches a
file's whole path for each pattern, and takes the first group as the entity's value.
"""

LAYOUT_FILE = "layout_config.json"
_LABEL = "[a-zA-Z0-9+]+"
#: The keys of our names, in their order, each with the values that pybids reads in full.
_VALUES = {
    **dict.fromkeys(("sub", "ses", "task", "acq", "ce", "rec", "dir"), _LABEL),
    **{"run": "[0-9]+", "echo": "[0-9]+", "part": "(?:mag|phase|real|imag)", "hemi": "[LR]"},
    **{"space": _LABEL, "cohort": _LABEL, "chunk": "[0-9]+"},
    **dict.fromkeys(("res", "den", "test", "stat", "label", "desc"), _LABEL),
}
#: A file name that its entities and its suffix describe in full.
_BIDS_NAME = "".join(f"(?:{key}-{value}_)?" for key, value in _VALUES.items()) + rf"{_LABEL}\."
#: The rest of a file's name. It keeps a pattern from matching a folder.
_TO_THE_END = r"[^/\\]*$"
#: A name without its extension. A metrics table's sidecar keeps that, so that pybids does not apply
#: it to the table. pybids takes the description of a column such as `task` for that entity's value,
#: and would refuse the whole dataset over `group_task-a_metrics.tsv`.
_STEM = r"[^/\\]+_metrics\.json|[^/\\.]+"
_PATTERNS = {
    **{key: rf"[_/\\]{key}-({_LABEL}){_TO_THE_END}" for key in ("cohort", "test", "stat")},
    # A group's result and one with no participant may have the same name.
    "folder": rf"[/\\](group|no-subject)[/\\]{_TO_THE_END}",
    # Any other name, such as a plain file's or a selection's, is its own entity.
    "stem": rf"[/\\](?!{_BIDS_NAME})({_STEM}){_TO_THE_END}",
}
LAYOUT_CONFIG = {
    "name": "bids-mixmod",
    "entities": [{"name": name, "pattern": pattern} for name, pattern in _PATTERNS.items()],
}
