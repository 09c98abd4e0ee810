"""The options that make maps from BOLD runs."""

import argparse
import math
from dataclasses import replace

from ..errors import UsageError
from ..files import absolute, as_number
from ..options import WIDEST_KERNEL, Count, Options
from .arguments import Parser


def add_run_arguments(parser: Parser, group_maps: bool) -> None:
    """Add ICA and the cleaning of runs, and dual regression if the command has `group_maps`."""
    runs = parser.add_argument_group("making maps from BOLD runs")
    method = runs.add_mutually_exclusive_group()
    method.add_argument(
        "--ica",
        type=_components,
        metavar="{N,auto}",
        help="decompose preprocessed BOLD runs into N components by ICA, and fit those",
    )
    if group_maps:
        method.add_argument(
            "--group-maps",
            type=absolute,
            metavar="FILE",
            help="make each run's maps from these maps or labels by dual regression, and fit those",
        )
    runs.add_argument("--seed", type=_seed, metavar="N", help="random seed of ICA (default: 0)")
    runs.add_argument(
        "--confounds",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="columns of the confounds table to regress out, or patterns such as 'cosine*'",
    )
    runs.add_argument(
        "--smooth",
        type=_kernel_width,
        metavar="MM",
        help="smooth each run inside its mask, with this FWHM (default: not at all)",
    )
    runs.add_argument(
        *("--high-pass", "--high_pass"),
        type=_period,
        metavar="SECONDS",
        help="remove drifts slower than this (default: none)",
    )


def with_run_options(options: Options, args: argparse.Namespace) -> Options:
    """Return `options` with those of `add_run_arguments`."""
    options = replace(
        options,
        group_maps=getattr(args, "group_maps", None),
        ica=args.ica,
        seed=args.seed or 0,
        confounds=tuple(dict.fromkeys(args.confounds or ())),
        smooth=args.smooth or None,
        high_pass=args.high_pass or None,
    )
    methods = "--group-maps or --ica" if "group_maps" in args else "--ica"
    for option in ("confounds", "smooth", "high-pass"):
        if getattr(args, option.replace("-", "_")) and not options.reads_runs:
            raise UsageError(f"--{option} cleans BOLD runs, and needs {methods}.")
    if args.seed is not None and not args.ica:
        raise UsageError("--seed needs --ica. Nothing else is random.")
    return options


def _components(text: str) -> Count:
    if text == "auto":
        return "auto"
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be auto or a whole number above 0, not {text}")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 0, not {text}")
    return int(text)


def _kernel_width(text: str) -> float:
    value = as_number(text.removesuffix("mm"))
    if not 0 <= value <= WIDEST_KERNEL:
        raise argparse.ArgumentTypeError(f"must be 0 to {WIDEST_KERNEL:g} mm, not {text}")
    return value


def _period(text: str) -> float:
    """Other tools take this in hertz."""
    value = as_number(text.removesuffix("s"))
    if value and not 1 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"must be seconds, such as 100 for 0.01 Hz, not {text}")
    return value
