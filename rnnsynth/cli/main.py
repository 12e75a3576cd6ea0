"""The `rnnsynth` command."""

import io
import sys
import warnings
from collections.abc import Sequence

from rnnsynth.cli.arguments import parse
from rnnsynth.errors import InputError, RnnsynthError


def main(words: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Greek state name must not crash an ASCII terminal
            stream.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if words is None else words)
    try:
        if arguments.command == "workflow":
            from rnnsynth.cli.launch import workflow

            return workflow(arguments.rest)
        if arguments.command == "dashboard":
            from rnnsynth.cli.dashboard import dashboard

            return dashboard(arguments)
        from rnnsynth.cli import commands, terminal

        with terminal.progress_bar(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: terminal.warn(str(message))
            return getattr(commands, arguments.command)(arguments)
    except (RnnsynthError, MemoryError) as error:
        print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
