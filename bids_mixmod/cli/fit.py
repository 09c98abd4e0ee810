"""`bids-mixmod-fit`: plain files and FSL folders."""

from collections.abc import Sequence

from ..files import absolute
from ..options import Command
from .arguments import ABOUT_MODELS, Parser, read_settings

_EXAMPLES = """\
examples:
  Fit one z map, and then open out/report.html:
    bids-mixmod-fit zstat1.nii.gz -o out
  Test a t map, and name its clusters:
    bids-mixmod-fit tmap.nii -o out --dof 24 --fdr 0.05 --atlas AAL3.nii
  Threshold a MELODIC folder as FSL does:
    bids-mixmod-fit run.ica -o out --model melodic
  Test SPM contrasts across participants, and then open out/group_tests.html:
    bids-mixmod-fit s*/con_0001.nii --test mean score --table scores.csv -o out
  Get family-wise corrected p values for their mean:
    bids-mixmod-fit s*/con_0001.nii --test mean --permutations 5000 -o out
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
        help="a NIfTI, AFNI, MGH, CIFTI or GIFTI file, or an FSL folder; with --ica, a BOLD run; "
        "with --test, each participant's maps, or one 4D file of all",
    )
    parser.add_argument(
        "-o", "--output-dir", type=absolute, required=True, metavar="DIR", help="for the results"
    )
    parser.add_settings(Command.FIT, resolution=None)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    from .console import Console
    from .session import run_command

    def command(console: Console) -> bool:
        settings = read_settings(args, Command.FIT)
        from ..pipeline.entry import run_plain

        return run_plain(args.maps, settings, console)

    return run_command(parser.prog, "verbose" in args, command)
