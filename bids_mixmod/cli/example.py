"""`bids-mixmod-example`: a small dataset to try the app on."""

import shlex
from collections.abc import Sequence

from ..files import absolute
from .arguments import Parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = Parser("bids-mixmod-example", "Write a small derivative dataset to try the app on.")
    parser.add_argument("folder", type=absolute, metavar="DIR", help="a new or empty folder")
    folder = parser.parse_args(argv).folder
    from .console import say
    from .session import DONE, run_command

    def command(_: object) -> int:
        from ..example import write_example

        write_example(folder)
        say(f"Wrote one real motor map, and simulated maps and BOLD runs, to {folder}")
        say(f"Try: {shlex.join(['bids-mixmod', str(folder), f'{folder}-out', 'participant'])}")
        return DONE

    return run_command(parser.prog, 0, command)
