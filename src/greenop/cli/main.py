"""The `greenop` command. It imports little until it has work to do, so that help comes at once."""

import io
import os
import signal
import sys
from collections.abc import Sequence

from greenop import __version__
from greenop.cli import usage
from greenop.cli.config.choices import suggestion
from greenop.errors import InputError, Interrupted, listing, require


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    if list(arguments[:1]) == ["--version"]:
        print(f"greenop {__version__}")
        return 0
    if not arguments or {"-h", "--help"} & set(arguments) or arguments[0] == "help":
        print(usage.text(next((word for word in arguments if word in usage.COMMANDS), None)))
        return 0
    from greenop.cli.config.dispatch import dispatch
    from greenop.cli.console import plain_warnings

    try:
        command = arguments[0]
        hint = suggestion(command, usage.COMMANDS)
        require(
            command in usage.COMMANDS, f"{command!r} is not a command.{hint} Use one of: {listing(usage.COMMANDS)}."
        )
        with plain_warnings():
            return dispatch(command, arguments[1:])
    except InputError as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"greenop: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as stop:
        stop = stop if isinstance(stop, Interrupted) else Interrupted(signal.SIGINT)
        print(f"greenop: {stop}", file=sys.stderr)
        return 128 + stop.number


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show must not end a job
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
