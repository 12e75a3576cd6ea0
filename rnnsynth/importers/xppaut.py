"""XPPAUT's .ode files, translated into a spec."""

import math
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from rnnsynth.errors import InputError, RnnsynthWarning, at_place, quote
from rnnsynth.expressions.syntax import NAME, NUMBER, Node, call, normalize, unparse
from rnnsynth.files import read_text
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.xppaut_arrays import MAX_POINTS, interpolated, table_from_file, without_arrays
from rnnsynth.importers.xppaut_syntax import own_name, refuse, translate
from rnnsynth.importers.xppaut_timed import (
    GlobalFlag,
    event_of,
    merged,
    read_flag,
    start_of,
    warn_if_flags_interfere,
    warn_of_exact_zeros,
)
from rnnsynth.importers.xppaut_trees import arguments_of, functions_among, names_reached, replaced
from rnnsynth.limits import MAX_SPEC_BYTES
from rnnsynth.systems.spec import Description

DEFAULT_TOTAL = "20"
_TWO_PI = 1e-3  # how nearly a period must be 2π, which files write as 6.28 or 6.2832
# XPPAUT tells a keyword by its first letters.
_REFUSED_KEYWORDS = {
    "m": "Markov chains",
    "v": "Volterra equations",
    "so": "algebraic equations",
    "sp": "networks",
    "ex": "external libraries",
    "op": "option files",
}
_IGNORED_KEYWORDS = ("a", "b", "se", "on")
_REFUSED_LINES = (
    (rf"{NAME}\s*\(\s*t\s*\+\s*1\s*\)\s*=", "maps"),
    (r".*\bint\s*[\[{]", "Volterra equations"),
    (r"0\s*=", "algebraic equations"),
)
_EQUATION = re.compile(rf"(?:({NAME})\s*'|d({NAME})\s*/\s*dt)\s*=(.*)")
_INITIAL = re.compile(rf"({NAME})\s*\(\s*0\s*\)\s*=(.*)")
_DEFINITION = re.compile(rf"!?\s*({NAME}(?:\s*\([^()=]*\))?)\s*=(.*)")
_TABLE = re.compile(r"t[a-z]*\s+(?![\s=('])(.*)", re.IGNORECASE)
_KEYWORD = re.compile(r"([a-z]+)\s+(?![\s=('])(.*)")


def _assignments(text: str) -> list[tuple[str, str]]:
    """`a=1, b = 2 c` as pairs; a name alone is 0."""
    pairs = []
    for item in re.findall(r"[^,\s]+", "=".join(part.strip() for part in text.split("="))):
        match = re.fullmatch(rf"({NAME})(?:=([+-]?{NUMBER}))?", item)
        if not match:
            # XPPAUT would read 1/3 as 1 without a word.
            raise InputError(f"{quote(item)} is not name=number. For a formula, write a line !name=formula.")
        pairs.append((match.group(1), match.group(2) or "0"))
    return pairs


def _logical_lines(text: str) -> list[tuple[int, str]]:
    lines: list[tuple[int, str]] = []
    continued = False
    for number, raw in enumerate(text.split("\n"), 1):
        line = normalize(raw)
        if line.lower().startswith("#include"):
            raise InputError(f"line {number}: included files are not supported. Paste their lines in.")
        line = "" if line.startswith('"') and not continued else line
        if continued:
            number, start = lines.pop()
            line = start + line
        continued = line.endswith("\\")
        lines.append((number, line.removesuffix("\\")))
    # Lines are joined first, so a comment that ends in a backslash swallows the next line, as it does in XPPAUT.
    return [(number, code) for number, line in lines if (code := line.partition("#")[0].strip())]


def _negated(node: Node) -> Node:
    return Node("sum", "-", (node,))


def _option_number(name: str, value: str) -> float:
    if not re.fullmatch(rf"[+-]?{NUMBER}", value) or not math.isfinite(float(value)):
        raise InputError(f"{name}={value} cannot be used. Give a number.")
    return float(value)


class _Model:
    def __init__(self, own_functions: set[str], folder: Path) -> None:
        self.folder, self.tables = folder, dict[str, str]()
        self.sections: dict[str, dict[str, Node]] = {"parameters": {}, "definitions": {}, "equations": {}}
        self.initial: dict[str, str] = {}
        self.duration, self.backwards = DEFAULT_TOTAL, False
        self.first_time = 0.0  # XPPAUT's t0
        self.own_functions = own_functions
        self.derived: list[str] = []  # the ! quantities
        self.wiener: list[str] = []
        self.folded: list[str] = []  # the states that XPPAUT takes modulo the period
        self.period = 2 * math.pi
        self.flags: list[GlobalFlag] = []
        self.history: dict[str, Node] = {}
        self.keeps_a_past = False  # whether `@ delay` is positive, without which XPPAUT takes every lag as 0

    def add(self, section: str, name: str, text: str) -> None:
        if any(name in names for names in self.sections.values()):
            raise InputError(f"{quote(name)} is defined twice (names ignore case). Remove one.")
        self.sections[section][name] = translate(text, self.own_functions)

    def read(self, line: str) -> None:
        if line.startswith("@"):
            return self.read_options(line)
        if keyword := _KEYWORD.fullmatch(line):
            return self.read_keyword(*keyword.groups())
        for pattern, feature in _REFUSED_LINES:
            if re.match(pattern, line):
                raise refuse(feature, line)
        if match := _EQUATION.fullmatch(line):
            self.add("equations", match.group(1) or match.group(2), match.group(3))
        elif match := _INITIAL.fullmatch(line):
            self.read_start(match.group(1), match.group(2).strip())
        elif match := _DEFINITION.fullmatch(line):
            name, bracket, rest = match.group(1).partition("(")
            self.add("definitions", own_name(name.strip()) + bracket + rest if bracket else name, match.group(2))
            self.derived += [name] * (line.startswith("!") and not bracket)
        else:
            raise InputError(f"cannot read {quote(line)}. Expected an equation such as x'=-x, or a par or init line.")
        return None

    def read_start(self, name: str, text: str) -> None:
        """x(0)=... gives the history too, which may be a formula."""
        self.history[name], self.initial[name] = translate(text, self.own_functions), start_of(text)

    @property
    def has_delays(self) -> bool:
        return any("delay" in self.used_by(node) for entries in self.sections.values() for node in entries.values())

    def check_delays(self) -> None:
        for name, node in self.history.items():
            if re.fullmatch(rf"[+-]?\s*{NUMBER}", unparse(node)):
                continue
            if not self.has_delays:
                # XPPAUT would read 1/3 as 1 without a word.
                raise InputError(f"{name}(0) is not a number. For a formula, write a line !name=formula.")
            message = f"the formula for {name}(0) is its history. As in XPPAUT, {name} itself starts at"
            warnings.warn(f"{message} {self.initial[name]}. Set that with a later init line.", RnnsynthWarning, 2)
        if self.has_delays and not self.keeps_a_past:
            message = "`@ delay` is not set, or is 0. XPPAUT then takes every lag as 0, and rnnsynth as it is written."
            warnings.warn(message, RnnsynthWarning, 2)
        if self.backwards and (self.has_delays or self.flags):
            raise InputError("dt is negative, but delays and global flags only run forwards. Make it positive.")

    def used_by(self, node: Node) -> set[str]:
        """The names in it, and in the bodies of the functions that it calls."""
        return names_reached(node, functions_among(self.sections["definitions"]))

    def settle(self) -> None:
        """Apply XPPAUT's order of evaluation: a ! quantity once, at the start, and the others line by line."""
        definitions = self.sections["definitions"]
        fixed = [name for name in definitions if "(" not in name and name not in self.derived]
        start = {name: translate(self.initial.get(name, "0"), ()) for name in (*self.sections["equations"], "t")}
        for name in self.derived:
            definitions[name] = replaced(definitions[name], start)
            for varying in sorted(self.used_by(definitions[name]) & {*fixed, *start}):
                raise InputError(
                    f"!{name} is computed once, but uses {quote(varying)}, which has no value yet or varies. "
                    "Use parameters only, or remove the !."
                )
        for index, name in enumerate(fixed):
            for later in sorted(self.used_by(definitions[name]) & set(fixed[index + 1 :])):
                message = (
                    f"{name} uses {later} before its definition. XPPAUT takes a stale value of {later} there, and "
                )
                warnings.warn(
                    f"{message}rnnsynth the current one, so the two differ. Swap the lines.", RnnsynthWarning, 2
                )

    def set_clock(self) -> None:
        """Orbits start at t = 0 and run forwards. So XPPAUT's t is t0 + t here, or t0 - t if its dt is negative."""
        if not self.first_time and not self.backwards:
            return
        direction = "-" if self.backwards else "+"
        clock = translate(f"{self.first_time!r} {direction} t" if self.first_time else "-t", ())
        for entries in (self.sections["definitions"], self.sections["equations"], self.history):
            for key, node in entries.items():
                if "t" not in arguments_of(key):
                    entries[key] = replaced(node, {"t": clock})
        self.flags = [flag.with_time(clock) for flag in self.flags]

        if self.backwards:
            equations = self.sections["equations"]
            for name, rate in equations.items():
                equations[name] = _negated(rate)
            meaning = "t0 - t" if self.first_time else "-t"
            message = f"dt is negative, so time runs backwards: t here stands for XPPAUT's {meaning}."
        else:
            message = f"t0 is {self.first_time:g}, and orbits start at t = 0: t here stands for XPPAUT's t - t0."
        warnings.warn(message, RnnsynthWarning, 2)

    def wrap(self, states: list[str]) -> None:
        """Wherever these states are used, take them modulo the period."""
        period = Node("number", repr(self.period))
        for entries in (self.sections["definitions"], self.sections["equations"]):
            for key, node in entries.items():
                free = (name for name in states if name not in arguments_of(key))
                entries[key] = replaced(node, {name: call("mod", Node("name", name), period) for name in free})

    def read_keyword(self, keyword: str, rest: str) -> None:
        if keyword.startswith(("p", "n")):
            for name, value in _assignments(rest):
                self.add("parameters", name, value)
        elif keyword.startswith("w"):
            self.wiener += [name for name, _ in _assignments(rest)]
        elif keyword.startswith("g"):
            self.flags.append(read_flag(rest, self.own_functions))
        elif keyword.startswith("i"):
            self.initial.update(_assignments(rest))
        elif not keyword.startswith(_IGNORED_KEYWORDS):
            for start, feature in _REFUSED_KEYWORDS.items():
                if keyword.startswith(start):
                    raise refuse(feature, f"{keyword} {rest}")
            raise InputError(f"unknown keyword {quote(keyword)}. Remove the line, or start it with # as a comment.")

    def read_table(self, text: str) -> None:
        """`name file`, or `name % points lowest highest formula`, in which t is the argument."""
        if formula := re.fullmatch(rf"({NAME})\s+%\s*(\d+)\s+(\S+)\s+(\S+)\s+(.+)", text.lower()):
            name, count, low, high, body = formula.groups()
            if not 2 <= int(count) <= MAX_POINTS:
                raise InputError(f"a table of {count} points cannot be used. Give it 2 to {MAX_POINTS}.")
            self.add("definitions", f"{name}_formula(t)", body)
            values = [f"{name}_formula({low} + {i} * ({high} - ({low})) / {int(count) - 1})" for i in range(int(count))]
        elif listed := re.fullmatch(rf"({NAME})\s+([^%@\s]\S*)", text):
            name, (low, high, values) = listed.group(1).lower(), table_from_file(listed.group(2), self.folder)
        else:
            raise refuse("this kind of table", text)
        self.tables[f"{own_name(name)}(x_)"] = interpolated("x_", low, high, values)

    def read_options(self, line: str) -> None:
        for name, value in re.findall(r"\b(\w+)\s*=\s*([^,\s]+)", line):
            if name == "total":
                self.duration = value
            elif name == "delay":
                self.keeps_a_past = float(start_of(value)) > 0
            elif name == "fold":
                self.folded.append(value)
            elif name == "tor_per":
                if not re.fullmatch(NUMBER, value) or not 0 < float(value) < math.inf:
                    raise InputError(f"tor_per={value} cannot be used. Give the period as a positive number.")
                self.period = float(value)
            elif name == "dt":
                self.backwards = value.startswith("-")
            elif name.startswith("meth") and value.startswith("d"):
                raise refuse("maps", line)
            elif name == "t0":
                self.first_time = _option_number(name, value)


def _spec(model: _Model, spellings: Mapping[str, str]) -> Description:
    def respell(words: str) -> str:
        return re.sub(rf"\b{NAME}\b(?!\s*\()", lambda match: spellings.get(match.group(), match.group()), words)

    spec: Description = {
        section: {respell(name): respell(unparse(value)) for name, value in entries.items()}
        for section, entries in model.sections.items()
    }
    spec["definitions"] |= model.tables
    spec |= {"wiener": model.wiener} if model.wiener else {}
    if model.flags:
        states = model.sections["equations"]
        spec["events"] = [event_of(flag, states, model.sections["definitions"], respell) for flag in model.flags]
    if model.has_delays:  # XPPAUT's history is 0, unless x(0)= gives one
        past = {
            name: unparse(model.history[name]) if name in model.history else "0" for name in model.sections["equations"]
        }
        spec["history"] = {respell(name): text for name, text in past.items()}
    start = [model.initial.get(name, "0") for name in model.sections["equations"]]
    return spec | {"initial_states": [start], "duration": model.duration}


def parse_ode(text: str, folder: Path = Path()) -> Description:
    """The spec of an .ode file. Names ignore case, so each takes the spelling of its declaration."""
    written = takewhile(lambda each: not re.fullmatch(r"d|done\b[^=']*|don?", each[1].lower()), _logical_lines(text))
    lines = list(without_arrays(list(written)))
    defined = (re.match(rf"({NAME})\s*\(\s*{NAME}[^()=]*\)\s*=", line.lower()) for _, line in lines)
    tabled = {table.group(1).split()[0].lower() for _, line in lines if (table := _TABLE.fullmatch(line))}
    model = _Model({match.group(1) for match in defined if match} | tabled, folder)
    spellings: dict[str, str] = {}
    for number, line in lines:
        if re.fullmatch(r"end\b[^=']*", line.lower()):  # XPPAUT passes over it, and reads on
            continue
        with at_place(f"line {number}"):
            model.read_table(table.group(1)) if (table := _TABLE.fullmatch(line)) else model.read(line.lower())
        if equation := re.match(rf"({NAME})\s*'|[dD]({NAME})\s*/", line):
            name = equation.group(1) or equation.group(2)
            spellings[name.lower()] = name
    states = model.sections["equations"]
    if not states:
        raise InputError("no differential equation was found. Write one as x'=... or dx/dt=...")
    for name in model.initial.keys() - states.keys():
        raise InputError(f"the initial value of {quote(name)} belongs to no equation. Remove it, or add the equation.")

    model.settle()
    model.check_delays()
    warn_of_exact_zeros(model.flags, model.first_time)
    model.set_clock()
    model.flags = merged(model.flags)
    if model.flags:
        warn_if_flags_interfere(model.flags, states, model.sections["definitions"], _spec(model, spellings))

    folded = [name for name in states if name in model.folded]
    if folded and abs(model.period / (2 * math.pi) - 1) < _TWO_PI:
        spec = _spec(model, spellings) | {"angles": [spellings.get(name, name) for name in folded]}
        with suppress(InputError):  # as when the field is not periodic, so that only the folding makes it so
            checked_problem(spec, "")
            return spec
    if folded and model.flags:
        raise InputError("a global flag cannot go with a folded state that is no angle. Remove `@ fold`, and use mod.")
    model.wrap(folded)
    return _spec(model, spellings)


def read_ode(path: Path) -> Description:
    text = read_text(path, MAX_SPEC_BYTES)
    with at_place(str(path)):
        return parse_ode(text, path.parent)
