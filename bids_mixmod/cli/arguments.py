"""The options that `bids-mixmod` and `bids-mixmod-fit` share."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ..errors import UsageError
from ..files import absolute, as_number
from ..options import FEWEST_DOF, MODELS, RESOLUTION_RANGE, STATISTICS, Options
from ..spaces import Space
from . import resources

#: For the end of --help.
ABOUT_MODELS = """\
models:
  Each takes a map's values for Gaussian noise plus a positive and a negative
  tail, and gives every voxel a posterior: its probability of being active.

  bgim     inverse-Gamma tails, by variational Bayes. The default, and the
           most accurate in our tests
  bggm     Gamma tails, by variational Bayes. For comparison
  gim      inverse-Gamma tails, by EM. Somewhat sparser maps
  ggm      Gamma tails, by EM. For comparison
  melodic  ggm with the bounds of FSL MELODIC, to keep FSL's thresholds

  Use the default --threshold to describe a map, and --fdr to test a z or t map.
"""


class Parser(argparse.ArgumentParser):
    """Gives a short error in place of the whole usage text."""

    def __init__(self, prog: str, usage: str, description: str, ending: str) -> None:
        super().__init__(
            prog=prog,
            usage=f"%(prog)s {usage}",
            description=description,
            epilog=ending,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            # An abbreviation that works today would break with the next option that starts like it.
            allow_abbrev=False,
        )
        self.add_argument("--version", action="version", version=f"{prog} {__version__}")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def _probability(text: str) -> float:
    value = as_number(text)
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, not {text}")
    return value


def _resolution(text: str) -> float | None:
    if text == "native":
        return None
    value, (low, high) = as_number(text.removesuffix("mm")), RESOLUTION_RANGE
    if not low <= value <= high:
        raise argparse.ArgumentTypeError(f"must be native, or {low} to {high:g} mm, not {text}")
    return round(value, 3)


def _dof(text: str) -> float:
    value = as_number(text)
    if not FEWEST_DOF <= value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number of at least {FEWEST_DOF}, not {text}")
    return value


def _volume(text: str) -> float:
    value = as_number(re.sub("mm[3³]$", "", text))
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"must be cubic millimetres, such as 200, not {text}")
    return value


def _atlas(text: str) -> Path | str:
    """Return a file, or else the name of an atlas."""
    is_name = re.fullmatch(r"[\w:-]+", text) and not Path(text).is_file()
    return text if is_name else absolute(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, not {text}")
    return int(text)


def _megabytes(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([MGT]?)B?", text.upper())
    if not match or not float(match[1]):
        raise argparse.ArgumentTypeError(f"must be megabytes, or a size such as 8G, not {text}")
    return max(int(float(match[1]) * 1024 ** "MGT".index(match[2] or "M")), 1)


def with_reason(parse: Callable[[str], Space]) -> Callable[[str], Space]:
    """Return a reader of --space whose errors argparse shows."""

    def read(text: str) -> Space:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return read


def add_shared_arguments(parser: Parser, resolution: str) -> None:
    """Add the options for fitting and for running. `resolution` is the default one."""
    parser.set_defaults(default_resolution=_resolution(resolution))
    fitting = parser.add_argument_group("fitting")
    fitting.add_argument(
        "--model",
        nargs="+",
        action="extend",
        choices=MODELS,
        metavar="MODEL",
        help=f"one or more of {', '.join(MODELS)}; see below (default: bgim)",
    )
    fitting.add_argument(
        "--spatial",
        action="store_true",
        help="let each voxel's neighbours count too; helps most on unsmoothed maps",
    )
    rule = fitting.add_mutually_exclusive_group()
    rule.add_argument(
        "--threshold",
        type=_probability,
        metavar="P",
        help="probability of activation above which a voxel is kept; not a p value (default: 0.5)",
    )
    rule.add_argument(
        "--fdr",
        type=_probability,
        metavar="Q",
        help="control the false discovery rate instead, such as 0.05",
    )
    fitting.add_argument(
        "--statistic",
        choices=STATISTICS,
        help="what the maps hold; the noise of z and t is held near N(0, 1) "
        "(default: auto, as each file says)",
    )
    fitting.add_argument(
        "--dof",
        type=_dof,
        metavar="N",
        help="degrees of freedom of the t maps (default: as each file says)",
    )
    fitting.add_argument(
        "--resolution",
        type=_resolution,
        default=argparse.SUPPRESS,
        metavar="MM",
        help=f"voxel size for maps in an MNI space, or native (default: {resolution})",
    )
    fitting.add_argument(
        "--null-z",
        action="store_true",
        help="also write each map as z scores of its own noise",
    )

    places = parser.add_argument_group("showing where the activation is")
    places.add_argument(
        *("--min-cluster-size", "--min_cluster_size"),
        type=_volume,
        metavar="MM3",
        help="drop clusters under this many cubic millimetres from the results (default: none)",
    )
    places.add_argument(
        "--atlas",
        type=_atlas,
        metavar="FILE",
        help="name the clusters by a label image with its .tsv, or by an atlas in TemplateFlow's "
        "cache, such as HOCPA:th25",
    )
    places.add_argument(
        "--underlay",
        type=absolute,
        metavar="FILE",
        help="image to draw maps over (default: the template, or the dataset's boldref or T1w)",
    )
    places.add_argument(
        "--mesh",
        nargs="+",
        action="extend",
        type=absolute,
        metavar="FILE",
        help="meshes of surface data, for clusters, pictures and --spatial (default: a template's)",
    )

    running = parser.add_argument_group("running")
    running.add_argument(
        *("--nprocs", "--n-cpus", "--n_cpus", "--nthreads", "--n_procs"),
        type=_count,
        metavar="N",
        help="inputs to work on at once (default: the CPUs of this job)",
    )
    running.add_argument(
        *("--mem-mb", "--mem_mb", "--mem"),
        type=_megabytes,
        metavar="MB",
        help="memory to plan with (default: that of this job)",
    )
    running.add_argument(
        *("-w", "--work-dir", "--work_dir"),
        type=absolute,
        metavar="DIR",
        help="where intermediate files stay during the run (default: the temporary folder)",
    )
    running.add_argument(
        "--use-plugin", type=absolute, metavar="FILE", help="YAML file that names a Nipype plugin"
    )
    reports = running.add_mutually_exclusive_group()
    reports.add_argument("--no-reports", action="store_true", help="write no HTML pages")
    reports.add_argument(
        "--reports-only",
        action="store_true",
        help="fit nothing; rebuild the pages, and add any missing tables of clusters",
    )
    running.add_argument(
        "--dry-run",
        action="store_true",
        help="list the inputs that would be used or passed over; write nothing",
    )
    running.add_argument(
        "--overwrite",
        action="store_true",
        help="compute everything again, also over results made with other settings",
    )
    running.add_argument(
        "-v",
        "--verbose",
        action="count",
        default=0,
        help="also show what the log says of each input",
    )


def read_options(args: argparse.Namespace) -> Options:
    """Return the options that both commands have."""
    if args.dof is not None and args.statistic not in (None, "auto", "t"):
        raise UsageError(
            f"--dof belongs to t maps. Leave out --dof or --statistic {args.statistic}."
        )
    if args.spatial and "melodic" in (args.model or ()):
        raise UsageError(
            "--spatial does not apply to melodic, which is there to give FSL's result. Fit that "
            "in a run of its own."
        )
    return Options(
        output_dir=args.output_dir,
        models=tuple(dict.fromkeys(args.model or ["bgim"])),
        spatial=args.spatial,
        meshes=tuple(dict.fromkeys(args.mesh or ())),
        threshold=args.threshold or Options.threshold,
        fdr=args.fdr,
        min_cluster_size=args.min_cluster_size or None,
        atlas=args.atlas,
        underlay=args.underlay,
        null_z=args.null_z,
        statistic=args.statistic or Options.statistic,
        dof=args.dof,
        resolution=getattr(args, "resolution", args.default_resolution),
        overwrite=args.overwrite,
        reports=not args.no_reports,
        reports_only=args.reports_only,
        dry_run=args.dry_run,
        nprocs=args.nprocs or resources.cpus(),
        mem_mb=args.mem_mb or resources.memory_mb(),
        work_dir=args.work_dir,
        plugin_file=args.use_plugin,
        given=frozenset(key for key, value in vars(args).items() if value or key == "resolution"),
    )
