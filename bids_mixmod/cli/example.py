"""`bids-mixmod-example`: a small dataset to try the app on."""

import shlex
from collections.abc import Sequence

from ..files import absolute
from .arguments import Parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = Parser(
        "bids-mixmod-example",
        "DIR",
        "Write a small derivative dataset to try the app on.",
        "example:\n  bids-mixmod-example data",
    )
    parser.add_argument("folder", type=absolute, metavar="DIR", help="a new or empty folder")
    folder = parser.parse_args(argv).folder
    from .console import Console
    from .session import run_command

    def command(console: Console) -> bool:
        from ..example import write_example

        write_example(folder)
        console.say(f"Wrote one real motor map, and simulated maps and BOLD runs, to {folder}")
        words = ["bids-mixmod", str(folder), f"{folder}-out", "participant"]
        console.say(f"Try: {shlex.join(words)}")
        return True

    return run_command(parser.prog, False, command)
