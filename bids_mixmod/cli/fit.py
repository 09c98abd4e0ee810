"""`bids-mixmod-fit`: plain files and FSL folders."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from ..errors import UsageError
from ..files import absolute
from ..options import MNI_SPACES
from .arguments import Parser, add_shared_arguments, read_options

if TYPE_CHECKING:
    from .console import Log


def build_parser() -> Parser:
    """Return the parser of the command."""
    parser = Parser("bids-mixmod-fit", "Separate activation from noise in map files.")
    parser.add_argument(
        "maps",
        nargs="+",
        type=absolute,
        metavar="MAP",
        help="a NIfTI, CIFTI or GIFTI file, or an FSL melodic, FEAT or dual_regression folder",
    )
    parser.add_argument(
        "-o", "--output-dir", type=absolute, required=True, metavar="DIR", help="for the results"
    )
    parser.add_argument(
        "--mask", type=absolute, metavar="FILE", help="brain mask (default: an FSL folder's own)"
    )
    parser.add_argument(
        "--space", choices=MNI_SPACES, help="the template that the maps are in, for --resolution"
    )
    add_shared_arguments(parser, resolution="native")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = build_parser()
    args = parser.parse_args(argv)
    from .session import run_command

    return run_command(parser.prog, args.verbose, partial(_run, args))


def _run(args: argparse.Namespace, log: "Log") -> int:
    from ..dataset.discovery import Decision
    from ..dataset.plain import plain_sources
    from ..dataset.root import check_output_dir
    from .levels import show
    from .pages import rebuild_pages
    from .run import fit_sources
    from .session import DONE

    options = read_options(args)
    check_output_dir(options.output_dir, allow_images=True)
    if args.reports_only and not args.dry_run:
        return rebuild_pages(options, (), log)
    sources = plain_sources(args.maps, args.mask, args.space)
    for source in sources:
        known = source.name.is_surface or source.name.entities.get("space") in MNI_SPACES
        if options.resolution is not None and not known:
            raise UsageError(
                f"--resolution needs to know the template of {source.path}. "
                f"Add --space {' or --space '.join(MNI_SPACES)}."
            )
    show([Decision(source, True, "given") for source in sources], options, args.dry_run)
    return DONE if args.dry_run else fit_sources(sources, options, log)
