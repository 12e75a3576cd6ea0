"""The reference's tables, from the declarations in the package: `python -m docs.tools.tables` renews them.

They are kept in the pages, between two comments, so that those can be read in the repository too.
"""

import argparse
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from docs.tools.pages import PAGES, ROOT
from rnnsynth.cli.arguments import READING, SETTINGS, Flag, parser
from rnnsynth.files import write_text
from rnnsynth.metrics import GROUPS, declared

_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.S)
_FURTHER_FLAGS = (
    "It also has a flag for each [setting](settings.md) and each [option of a recording](recordings.md#options)."
)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (head, ["---"] * len(head), *rows)
    return "\n".join("| " + " | ".join(cells) + " |" for cells in lines)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _flags(head: str, flags: Mapping[str, Flag]) -> str:
    rows = ((f"`{name}`", _sentence(flag.meaning), flag.default) for name, flag in flags.items())
    return _table((head, "Meaning", "Default"), rows)


def _metrics() -> str:
    sections = []
    for heading, groups in GROUPS.items():
        rows = ((f"`{name}`", found.meaning) for group in groups for name, found in declared(group))
        sections.append(f"## {heading}\n\n{_table(('Key', 'Meaning'), rows)}")
    return "\n\n".join(sections)


def _argument(action: argparse.Action) -> tuple[str, str]:
    words = " or ".join(f"`{form} {value}`".replace(" `", "`") for form, value in _forms(action))
    return words, _sentence(str(action.help).replace("%%", "%"))


def _forms(action: argparse.Action) -> list[tuple[str, str]]:
    """The ways to write an argument, each with its value. Of -o and --output, only the first is shown."""
    values = str(action.metavar or "").split("|")
    if not action.option_strings:
        return [(values[0], "")]
    forms = action.option_strings if action.nargs == 0 else action.option_strings[:1]
    return [(form, value) for form in forms for value in values]


def _command(name: str, command: argparse.ArgumentParser) -> str:
    shared = {*SETTINGS, *READING} if name == "synthesize" else set()
    own = [action for action in command._actions if action.dest not in {"help", *shared}]
    own.sort(key=lambda action: bool(action.option_strings))
    parts = [f"## `{name}`", f"{_sentence(str(command.description))}."]
    parts += [_table(("Argument", "Meaning"), map(_argument, own))] * bool(own)
    return "\n\n".join(parts + [_FURTHER_FLAGS] * bool(shared))


def _commands() -> str:
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return "\n\n".join(_command(name, command) for name, command in commands.choices.items())


TABLES: dict[str, Callable[[], str]] = {
    "settings": lambda: _flags("Setting", SETTINGS),
    "reading": lambda: _flags("Option", READING),
    "metrics": _metrics,
    "commands": _commands,
}


def renewed(text: str) -> str:
    return _GENERATED.sub(lambda found: f"{found[1]}\n{TABLES[found[2]]()}\n\n{found[3]}", text)


if __name__ == "__main__":
    for page in PAGES:
        if (new := renewed(old := (ROOT / page).read_text())) != old:
            write_text(ROOT / page, new)
