"""The `rnnsynth` command."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from rnnsynth.cli import exit_status
from rnnsynth.cli.arguments import parse
from rnnsynth.errors import InputError, RnnsynthError


def _run(arguments: Namespace) -> int:
    """Run the command, and import only what that one needs."""
    if arguments.command == "workflow":
        from rnnsynth.cli.launch import workflow

        return workflow(arguments.rest)

    if arguments.command == "dashboard":
        from rnnsynth.cli.dashboard import dashboard

        return dashboard(arguments)

    from rnnsynth.cli import commands, terminal

    command = getattr(commands, arguments.command)
    with terminal.progress_bar(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: terminal.warn(str(message))
        return command(arguments)


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these words, by default those of the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Greek state name must not crash an ASCII terminal
            stream.reconfigure(errors="backslashreplace")

    arguments = parse(sys.argv[1:] if words is None else words)
    try:
        return _run(arguments)
    except (RnnsynthError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return exit_status.BAD_INPUT if isinstance(error, InputError) else exit_status.FAILED
    except KeyboardInterrupt:
        return exit_status.INTERRUPTED
