"""`bids-mixmod-fit`: plain files and FSL folders."""

import argparse
from collections.abc import Sequence
from functools import partial

from ..files import absolute
from ..run.session import Session
from ..spaces import parse_template
from .arguments import ABOUT_MODELS, Parser, add_shared_arguments, read_options, with_reason
from .runs import add_run_arguments, with_run_options

_EXAMPLES = """\
examples:
  Fit one z map, and then open out/report.html:
    bids-mixmod-fit zstat1.nii.gz -o out
  Test a t map, and name its clusters:
    bids-mixmod-fit tmap.nii -o out --dof 24 --fdr 0.05 --atlas AAL3.nii
  Threshold a MELODIC folder as FSL does:
    bids-mixmod-fit run.ica -o out --model melodic
"""


def build_parser() -> Parser:
    """Return the parser of the command."""
    parser = Parser(
        "bids-mixmod-fit",
        "MAP [MAP ...] -o DIR [options]",
        "Separate activation from noise in fMRI maps of any name.",
        f"{ABOUT_MODELS}\n{_EXAMPLES}",
    )
    parser.add_argument(
        "maps",
        nargs="+",
        type=absolute,
        metavar="MAP",
        help="a NIfTI, AFNI, MGH, CIFTI or GIFTI file, or an FSL folder; with --ica, a BOLD run",
    )
    parser.add_argument(
        "-o", "--output-dir", type=absolute, required=True, metavar="DIR", help="for the results"
    )
    parser.add_argument(
        "--mask", type=absolute, metavar="FILE", help="brain mask (default: an FSL folder's own)"
    )
    parser.add_argument(
        "--space",
        type=with_reason(parse_template),
        help="the MNI template that the maps are in, such as MNI152NLin6Asym, for --resolution",
    )
    add_run_arguments(parser, group_maps=False)
    add_shared_arguments(parser, resolution="native")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    from .session import run_command

    return run_command(parser.prog, args.verbose, partial(_run, args))


def _run(args: argparse.Namespace, session: Session) -> bool:
    from ..run.levels import run_plain

    options = with_run_options(read_options(args), args)
    return run_plain(args.maps, args.mask, args.space, options, session)
