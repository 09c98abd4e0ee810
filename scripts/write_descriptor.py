"""Print the Boutiques descriptor, from the declared settings, for boutiques/bids-mixmod.json."""

import json
import math
from pathlib import Path
from typing import get_args, get_type_hints

from bids_mixmod import __version__
from bids_mixmod.cli.app import build_parser
from bids_mixmod.options import Command
from bids_mixmod.settings import OPTIONS, Settings
from bids_mixmod.values import Choice, Number, Switch, Text


def id_of(name):
    return OPTIONS[name].flags[0].removeprefix("--").replace("-", "_")


def entry(key, description, optional):
    name, value_key = key.replace("_", " ").capitalize(), f"[{key.upper()}]"
    fields = {"id": key, "name": name, "description": description, "type": "String"}
    return fields | {"value-key": value_key, "optional": optional}


def of_type(kind):
    """Return what the descriptor says of a setting's values."""
    if isinstance(kind, Switch):
        return {"type": "Flag"}
    if isinstance(kind, Choice):
        return {"value-choices": list(kind.choices)}
    if not isinstance(kind, Number):
        return {"type": "File"} if isinstance(kind, Text) and kind.is_file else {}
    fields = {"type": "Number", "minimum": 0 if kind.zero_is_off else kind.low}
    fields |= {"maximum": kind.high} if kind.high < math.inf else {}
    fields |= {"exclusive-minimum": True, "exclusive-maximum": True} if kind.exclusive else {}
    fields |= {"integer": True} if kind.whole else {}
    return {} if kind.words else fields


def of_option(name, option):
    # Defaults stay with the app: Boutiques would pass --threshold beside --fdr.
    fields = entry(id_of(name), option.help, True) | of_type(option.type)
    fields |= {"command-line-flag": option.flags[0]} | ({"list": True} if option.is_list else {})
    if option.n_values:
        fields |= {"min-list-entries": option.n_values, "max-list-entries": option.n_values}
    # Of several, one is needed: the descriptor names their group.
    needed = "_or_".join(map(id_of, option.needs))
    return fields | ({"requires-inputs": [needed]} if needed else {})


def takes_word_or_path(name):
    return {str, Path} <= set(get_args(get_type_hints(Settings)[name]))


def as_word_and_file(fields):
    """Return two inputs for an option that takes a word or a path, such as --guide.

    Boutiques mounts each File input in the container, and refuses one that does not exist. So the
    option's own input is a String, and a second one takes a file that is to be mounted.
    """
    key = fields["id"]
    description = f"in place of {key}: a file for it, which is then mounted in a container"
    file_fields = entry(f"{key}_file", description, True) | {"type": "File"}
    return [fields | {"type": "String"}, fields | file_fields]


def of_argument(action):
    fields = entry(action.dest, action.help, False)
    fields |= {"type": "File"} if action.dest == "bids_dir" else {}
    return fields | ({"value-choices": list(action.choices)} if action.choices else {})


parser = build_parser()
options = {name: option for name, option in OPTIONS.items() if Command.APP in option.commands}
inputs = [of_argument(action) for action in parser._actions if not action.option_strings]
exclusive = [[id_of(own.replaces), id_of(name)] for name, own in options.items() if own.replaces]
# Where one of several options is needed, the app takes only one of them.
needed = [list(map(id_of, own.needs)) for own in options.values() if own.needs[1:]]
exclusive += [ids for ids in needed if ids not in exclusive]
for name, option in options.items():
    if takes_word_or_path(name):
        pair = as_word_and_file(of_option(name, option))
        inputs += pair
        exclusive.append([fields["id"] for fields in pair])
    else:
        inputs.append(of_option(name, option))
descriptor = {
    "name": parser.prog,
    "description": parser.description,
    "tool-version": __version__,
    "schema-version": "0.5",
    "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
    # Boutiques starts /bin/sh as a login shell, which resets an image's PATH.
    "shell": "/bin/bash",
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
