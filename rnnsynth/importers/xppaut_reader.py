"""What an .ode file declares, read line by line. Names ignore case, so all are kept in lower case."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.expressions.syntax import NAME, NUMBER, Node
from rnnsynth.importers.xppaut_flags import GlobalFlag, read_flag
from rnnsynth.importers.xppaut_lines import OdeLine, code_lines
from rnnsynth.importers.xppaut_syntax import name_in_spec, translate, unsupported
from rnnsynth.importers.xppaut_tables import MAX_POINTS, table_from_file, table_from_function

DEFAULT_TOTAL = "20"  # XPPAUT's duration

# XPPAUT tells a keyword by its first letters.
_REFUSED_KEYWORDS = {
    "m": "Markov chains",
    "v": "Volterra equations",
    "so": "algebraic equations",
    "sp": "networks",
    "ex": "external libraries",
    "op": "option files",
}
_IGNORED_KEYWORDS = ("a", "b", "se", "on")  # aux, bdry, set and only, which do not change the orbit
_REFUSED_LINES = {
    rf"{NAME}\s*\(\s*t\s*\+\s*1\s*\)\s*=": "maps",
    r".*\bint\s*[\[{]": "Volterra equations",
    r"0\s*=": "algebraic equations",
}

_KEYWORD = re.compile(r"(?P<keyword>[a-z]+)\s+(?![\s=('])(?P<rest>.*)")  # par a=1
_TABLE = re.compile(r"t[a-z]*\s+(?![\s=('])(?P<rest>.*)", re.IGNORECASE)  # table f f.tab
_EQUATION = re.compile(rf"(?:(?P<primed>{NAME})\s*'|d(?P<over_dt>{NAME})\s*/\s*dt)\s*=(?P<formula>.*)")  # x'=, dx/dt=
_EQUATION_AS_WRITTEN = re.compile(rf"(?P<primed>{NAME})\s*'|[dD](?P<over_dt>{NAME})\s*/")
_START = re.compile(rf"(?P<name>{NAME})\s*\(\s*0\s*\)\s*=(?P<formula>.*)")  # x(0)=
_DEFINITION = re.compile(rf"!?\s*(?P<heading>{NAME}(?:\s*\([^()=]*\))?)\s*=(?P<formula>.*)")  # a=, !a=, f(x)=
_FUNCTION_HEADING = re.compile(rf"(?P<name>{NAME})\s*\(\s*{NAME}[^()=]*\)\s*=")
_END = re.compile(r"end\b[^=']*")

_ASSIGNMENT = re.compile(rf"(?P<name>{NAME})(?:=(?P<number>[+-]?{NUMBER}))?")
_OPTION = re.compile(r"\b(\w+)\s*=\s*([^,\s]+)")
_TABLE_OF_FORMULA = re.compile(rf"({NAME})\s+%\s*(\d+)\s+(\S+)\s+(\S+)\s+(.+)")
_TABLE_OF_FILE = re.compile(rf"({NAME})\s+([^%@\s]\S*)")


@dataclass
class OdeModel:
    parameters: dict[str, Node] = field(default_factory=dict)
    definitions: dict[str, Node] = field(default_factory=dict)  # by keys such as `a` and `f(a, b)`
    equations: dict[str, Node] = field(default_factory=dict)  # each state's rate
    tables: dict[str, str] = field(default_factory=dict)  # further definitions, which are text already
    derived: list[str] = field(default_factory=list)  # the definitions that begin with !
    wiener: list[str] = field(default_factory=list)
    flags: list[GlobalFlag] = field(default_factory=list)
    starts: dict[str, str] = field(default_factory=dict)  # numbers. A state that is not listed starts at 0
    history: dict[str, Node] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)  # of each state, as in its equation

    # The options, from the lines that begin with @.
    duration: str = DEFAULT_TOTAL
    first_time: float = 0.0  # XPPAUT's t0
    runs_backwards: bool = False  # whether dt is negative
    keeps_a_past: bool = False  # whether `@ delay` is positive, without which XPPAUT takes every lag as 0
    folded: list[str] = field(default_factory=list)  # the states that XPPAUT takes modulo the period
    period: float = 2 * math.pi


def _assignments(text: str) -> list[tuple[str, str]]:
    """Return a list such as `a=1, b = 2 c` as pairs of a name and a number. A name alone has the value 0."""
    compact = "=".join(part.strip() for part in text.split("="))
    pairs = []
    for item in re.findall(r"[^,\s]+", compact):
        assignment = _ASSIGNMENT.fullmatch(item)
        if not assignment:  # XPPAUT would read 1/3 as 1 without a word
            raise InputError(f"{quote(item)} is not name=number. For a formula, write a line !name=formula.")
        pairs.append((assignment["name"], assignment["number"] or "0"))
    return pairs


def _leading_number(formula: str) -> str:
    """Return what XPPAUT reads where it expects a number: the number with which the text begins, or else 0."""
    number = re.match(rf"[+-]?{NUMBER}", formula.replace(" ", ""))
    return number.group() if number else "0"


def _read_first_time(value: str) -> float:
    if not re.fullmatch(rf"[+-]?{NUMBER}", value) or not math.isfinite(float(value)):
        raise InputError(f"t0={value} cannot be used. Give a number.")
    return float(value)


def _read_period(value: str) -> float:
    if not re.fullmatch(NUMBER, value) or not 0 < float(value) < math.inf:
        raise InputError(f"tor_per={value} cannot be used. Give the period as a positive number.")
    return float(value)


def _file_functions(lines: Sequence[OdeLine]) -> set[str]:
    """Return the names of the functions and tables that the file defines, which any of its lines may call."""
    names = set()
    for line in lines:
        function = _FUNCTION_HEADING.match(line.text.lower())
        if function:
            names.add(function["name"])
        table = _TABLE.fullmatch(line.text)
        if table:
            names.add(table["rest"].split()[0].lower())
    return names


class _OdeReader:
    """Fills its `model` with one line after another. The files of tables are looked for in `folder`."""

    def __init__(self, file_functions: set[str], folder: Path) -> None:
        self.model = OdeModel()
        self._file_functions = file_functions
        self._folder = folder

    def read(self, written: str) -> None:
        """Read a line as it is written. Its case matters only for a table's file, and for a state's spelling."""
        line = written.lower()
        if _END.fullmatch(line):  # XPPAUT passes over it, and reads on
            return

        table = _TABLE.fullmatch(written)
        keyword = _KEYWORD.fullmatch(line)
        if table:
            self._read_table(table["rest"])
        elif line.startswith("@"):
            self._read_options(line)
        elif keyword:
            self._read_keyword(keyword["keyword"], keyword["rest"])
        else:
            self._read_formula(line)

        equation = _EQUATION_AS_WRITTEN.match(written)
        if equation:
            state = equation["primed"] or equation["over_dt"]
            self.model.spellings[state.lower()] = state

    def _add(self, section: dict[str, Node], key: str, formula: str) -> None:
        model = self.model
        if key in model.parameters or key in model.definitions or key in model.equations:
            raise InputError(f"{quote(key)} is defined twice (names ignore case). Remove one.")
        section[key] = translate(formula, self._file_functions)

    def _read_formula(self, line: str) -> None:
        """Read an equation, a start or a definition."""
        for pattern, feature in _REFUSED_LINES.items():
            if re.match(pattern, line):
                raise unsupported(feature, line)

        equation = _EQUATION.fullmatch(line)
        if equation:
            state = equation["primed"] or equation["over_dt"]
            self._add(self.model.equations, state, equation["formula"])
            return

        start = _START.fullmatch(line)
        if start:
            self._read_start(start["name"], start["formula"].strip())
            return

        definition = _DEFINITION.fullmatch(line)
        if not definition:
            raise InputError(f"cannot read {quote(line)}. Expected an equation such as x'=-x, or a par or init line.")
        self._read_definition(definition["heading"], definition["formula"], is_derived=line.startswith("!"))

    def _read_start(self, state: str, formula: str) -> None:
        """Read x(0)=formula. The whole formula is the state's history, and only its leading number is the start."""
        self.model.history[state] = translate(formula, self._file_functions)
        self.model.starts[state] = _leading_number(formula)

    def _read_definition(self, heading: str, formula: str, is_derived: bool) -> None:
        name, bracket, arguments = heading.partition("(")
        if bracket:
            self._add(self.model.definitions, f"{name_in_spec(name.strip())}({arguments}", formula)
            return

        self._add(self.model.definitions, name, formula)
        if is_derived:
            self.model.derived.append(name)

    def _read_keyword(self, keyword: str, rest: str) -> None:
        model = self.model
        if keyword.startswith(("p", "n")):  # par, number
            for name, value in _assignments(rest):
                self._add(model.parameters, name, value)
        elif keyword.startswith("w"):  # wiener
            model.wiener += [name for name, _ in _assignments(rest)]
        elif keyword.startswith("g"):  # global
            model.flags.append(read_flag(rest, self._file_functions))
        elif keyword.startswith("i"):  # init
            model.starts.update(_assignments(rest))
        elif not keyword.startswith(_IGNORED_KEYWORDS):
            for first_letters, feature in _REFUSED_KEYWORDS.items():
                if keyword.startswith(first_letters):
                    raise unsupported(feature, f"{keyword} {rest}")
            raise InputError(f"unknown keyword {quote(keyword)}. Remove the line, or start it with # as a comment.")

    def _read_table(self, text: str) -> None:
        """Read `name file`, or `name % points lowest highest formula`, in which t is the argument."""
        of_formula = _TABLE_OF_FORMULA.fullmatch(text.lower())
        of_file = _TABLE_OF_FILE.fullmatch(text)
        if of_formula:
            name, count, low, high, formula = of_formula.groups()
            if not 2 <= int(count) <= MAX_POINTS:
                raise InputError(f"a table of {count} points cannot be used. Give it 2 to {MAX_POINTS}.")
            function = f"{name}_formula"
            self._add(self.model.definitions, f"{function}(t)", formula)
            table = table_from_function(function, int(count), low, high)
        elif of_file:
            name, file_name = of_file.groups()
            name = name.lower()
            table = table_from_file(file_name, self._folder)
        else:
            raise unsupported("this kind of table", text)
        self.model.tables[f"{name_in_spec(name)}(x_)"] = table.interpolation("x_")

    def _read_options(self, line: str) -> None:
        """Read the options that change the orbit, and pass over the rest."""
        model = self.model
        for name, value in _OPTION.findall(line):
            if name == "total":
                model.duration = value
            elif name == "t0":
                model.first_time = _read_first_time(value)
            elif name == "dt":
                model.runs_backwards = value.startswith("-")
            elif name == "delay":
                model.keeps_a_past = float(_leading_number(value)) > 0
            elif name == "fold":
                model.folded.append(value)
            elif name == "tor_per":
                model.period = _read_period(value)
            elif name.startswith("meth") and value.startswith("d"):  # method=discrete
                raise unsupported("maps", line)


def read_model(text: str, folder: Path) -> OdeModel:
    """Return what the text of an .ode file declares. The files of its tables are looked for in `folder`."""
    lines = code_lines(text)
    reader = _OdeReader(_file_functions(lines), folder)
    for line in lines:
        with at_place(f"line {line.number}"):
            reader.read(line.text)

    model = reader.model
    if not model.equations:
        raise InputError("no differential equation was found. Write one as x'=... or dx/dt=...")
    for name in model.starts:
        if name not in model.equations:
            raise InputError(
                f"the initial value of {quote(name)} belongs to no equation. Remove it, or add the equation."
            )
    return model
