"""`bids-mixmod`: the BIDS App."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ..files import absolute
from ..options import Study
from ..run.session import Session
from ..spaces import Space
from .arguments import ABOUT_MODELS, Parser, add_shared_arguments, read_options, with_reason
from .runs import add_run_arguments, with_run_options

_EXAMPLES = """\
examples:
  Write a small dataset to try these on:
    bids-mixmod-example data
  Fit every z, t and component map, and then sum up the group:
    bids-mixmod data out participant
    bids-mixmod data out group
  Hold the false discovery rate, and drop small clusters:
    bids-mixmod data strict participant --fdr 0.05 --min-cluster-size 200
  Make the maps from preprocessed BOLD runs:
    bids-mixmod data ica participant --ica auto --smooth 6 --high-pass 100
"""


def build_parser() -> Parser:
    """Return the parser of the command."""
    parser = Parser(
        "bids-mixmod",
        "bids_dir output_dir {participant,group} [options]",
        "Separate activation from noise in the fMRI maps of a BIDS dataset.",
        f"{ABOUT_MODELS}\n{_EXAMPLES}",
    )
    parser.add_argument(
        "bids_dir", type=absolute, help="a derivative dataset, or a raw one with derivatives/"
    )
    parser.add_argument("output_dir", type=absolute, help="where to write the results")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="fit the maps, or sum up the participants' results; with --ica, run a group ICA",
    )

    inputs = parser.add_argument_group("choosing inputs")
    for flags, prefix, what in (
        (("--participant-label", "--participant_label"), "sub-", "participants"),
        (("--session-label", "--session_label"), "ses-", "sessions"),
        (("--task-id", "--task_id", "-t"), "task-", "tasks"),
    ):
        inputs.add_argument(
            *flags,
            nargs="+",
            action="extend",
            type=partial(_without, prefix),
            metavar="LABEL",
            help=f"only these {what}, with or without {prefix}",
        )
    inputs.add_argument(
        "--space",
        nargs="+",
        action="extend",
        type=with_reason(Space.parse),
        metavar="SPACE",
        help="only these spaces, such as T1w, MNI152NLin6Asym:res-2 or MNIInfant:cohort-1",
    )
    inputs.add_argument(
        "--bids-filter-file",
        type=absolute,
        metavar="FILE",
        help="JSON file of entities to match; overrides the default choice of maps",
    )
    inputs.add_argument(
        *("-d", "--derivatives"),
        nargs="+",
        action="extend",
        type=_dataset,
        metavar="DIR",
        help="search these derivative datasets instead",
    )
    inputs.add_argument(
        *("--skip-bids-validation", "--skip_bids_validation"),
        action="store_true",
        help="accepted, as by other BIDS Apps; the input is never validated",
    )

    add_run_arguments(parser, group_maps=True)
    add_shared_arguments(parser, resolution="2")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    from .session import run_command

    return run_command(parser.prog, args.verbose, partial(_run, args))


def _run(args: argparse.Namespace, session: Session) -> bool:
    chosen = (args.derivatives, args.participant_label, args.session_label, args.task_id)
    folders, labels, sessions, tasks = (tuple(dict.fromkeys(given or ())) for given in chosen)
    spaces = tuple(args.space or ())
    study = Study(args.bids_dir, folders, labels, sessions, tasks, spaces, args.bids_filter_file)
    options = with_run_options(read_options(args), args)
    from ..run.levels import run_level

    return run_level(args.analysis_level, study, options, session)


def _without(prefix: str, text: str) -> str:
    return text.strip().rstrip("/").removeprefix(prefix)


def _dataset(text: str) -> Path:
    """Accept NiPreps' NAME=PATH too."""
    return absolute(text if Path(text).exists() else text.split("=", 1)[-1])
