"""Print the Boutiques descriptor, from the parser, for boutiques/bids-mixmod.json."""

import json

from bids_mixmod import __version__
from bids_mixmod.cli.app import build_parser
from bids_mixmod.options import FEWEST_DOF, WIDEST_KERNEL

FILES = {"bids_dir", "bids_filter_file", "derivatives", "group_maps", "mesh", "use_plugin"}
FILES |= {"atlas", "underlay"}
PROBABILITY = {"minimum": 0, "maximum": 1, "exclusive-minimum": True, "exclusive-maximum": True}
COUNT = {"minimum": 1, "integer": True}
NUMBERS = {"threshold": PROBABILITY, "fdr": PROBABILITY, "nprocs": COUNT, "mem_mb": COUNT}
NUMBERS |= {"dof": {"minimum": FEWEST_DOF}, "high_pass": {"minimum": 0}}
NUMBERS |= {"min_cluster_size": {"minimum": 0}}
NUMBERS |= {"smooth": {"minimum": 0, "maximum": WIDEST_KERNEL}, "seed": COUNT | {"minimum": 0}}


def describe(action):
    kind = "File" if action.dest in FILES else "Number" if action.dest in NUMBERS else "String"
    # Defaults stay with the app: Boutiques would pass --threshold beside --fdr.
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " ").capitalize(),
        "description": action.help,
        "type": "Flag" if action.nargs == 0 else kind,
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        **NUMBERS.get(action.dest, {}),
    }
    if action.option_strings:
        entry["command-line-flag"] = next(f for f in action.option_strings if f.startswith("--"))
    if action.nargs == "+":
        entry["list"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


parser = build_parser()
inputs = [describe(action) for action in parser._actions if action.dest not in ("help", "version")]
for entry in inputs:
    if entry["id"] in ("confounds", "smooth", "high_pass"):
        entry["requires-inputs"] = ["ica_or_group_maps"]
    if entry["id"] == "seed":
        entry["requires-inputs"] = ["ica"]
exclusive = [[a.dest for a in group._group_actions] for group in parser._mutually_exclusive_groups]
descriptor = {
    "name": parser.prog,
    "description": parser.description,
    "tool-version": __version__,
    "schema-version": "0.5",
    "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
    "inputs": inputs,
    "groups": [
        {
            "id": "_or_".join(ids),
            "name": " or ".join(ids),
            "members": ids,
            "mutually-exclusive": True,
        }
        for ids in exclusive
    ],
    "output-files": [
        {"id": "results", "name": "Derivative dataset", "path-template": "[OUTPUT_DIR]"}
    ],
    "error-codes": [
        {"code": 1, "description": "Some inputs failed, and the rest were written."},
        {"code": 2, "description": "Wrong usage, or nothing to fit."},
    ],
    "suggested-resources": {"cpu-cores": 1, "ram": 2, "walltime-estimate": 600},
    "tags": {"domain": ["neuroimaging", "fmri"], "application-type": "bids"},
}
print(json.dumps(descriptor, indent=2))
