"""`bids-mixmod`: the BIDS App."""

from collections.abc import Sequence

from ..files import absolute
from ..options import Command
from .arguments import ABOUT_MODELS, Parser, read_settings

_EXAMPLES = """\
examples:
  Write a small dataset to try these on:
    bids-mixmod-example data
  Fit every z, t and component map, and then sum up the group:
    bids-mixmod data out participant
    bids-mixmod data out group
  Hold the false discovery rate, and drop small clusters:
    bids-mixmod data strict participant --fdr 0.05 --min-cluster-size 200
  Test a difference between two groups in participants.tsv:
    bids-mixmod data out group --test group --covariates age --fdr 0.05
  Test whether the groups change differently between two sessions:
    bids-mixmod data out group --difference session post pre --test group --fdr 0.05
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
        help="fit the maps, or sum up the participants' results, or run their --ica or --test",
    )
    parser.add_settings(Command.APP)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    from .console import Console
    from .session import run_command

    def command(console: Console) -> bool:
        settings = read_settings(args, Command.APP)
        from ..pipeline.entry import run_level

        return run_level(args.analysis_level, settings, console)

    return run_command(parser.prog, "verbose" in args, command)
