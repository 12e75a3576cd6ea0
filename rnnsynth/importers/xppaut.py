"""XPPAUT's .ode files, translated into a spec."""

import re
from pathlib import Path

from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.expressions.syntax import NAME, NUMBER, Node, Parser, call, normalize, unparse
from rnnsynth.files import read_text
from rnnsynth.limits import MAX_SPEC_BYTES
from rnnsynth.systems.spec import Description

DEFAULT_TOTAL = "20"
_ONE, _ZERO = Node("number", "1"), Node("number", "0")
_RENAMED = {"heav": "heaviside", "flr": "floor"}
_REFUSED_CALLS = {
    "ran": "noise",
    "normal": "noise",
    "poisson": "noise",
    "delay": "delays",
    "del_shft": "delays",
    "shift": "arrays",
    "ishift": "arrays",
    "sum": "arrays",
}
# XPPAUT tells a keyword by its first letters.
_REFUSED_KEYWORDS = {
    "w": "noise",
    "g": "resets",
    "m": "Markov chains",
    "t": "tables",
    "v": "Volterra equations",
    "so": "algebraic equations",
    "sp": "networks",
    "ex": "external libraries",
    "op": "option files",
}
_IGNORED_KEYWORDS = ("a", "b", "se", "on")
_REFUSED_LINES = (
    (rf"{NAME}\s*\(\s*t\s*\+\s*1\s*\)\s*=", "maps"),
    (rf"{NAME}\s*\(\s*t\s*\)\s*=.*\bint\s*[\[{{]", "Volterra equations"),
    (r"0\s*=", "algebraic equations"),
    (r"[^=]*\[|%", "arrays"),
)
_EQUATION = re.compile(rf"(?:({NAME})\s*'|d({NAME})\s*/\s*dt)\s*=(.*)")
_INITIAL = re.compile(rf"({NAME})\s*\(\s*0\s*\)\s*=(.*)")
_DEFINITION = re.compile(rf"!?\s*({NAME}(?:\s*\([^()=]*\))?)\s*=(.*)")
_KEYWORD = re.compile(r"([a-z]+)\s+(?![\s=('])(.*)")


def _refuse(feature: str, text: str) -> InputError:
    return InputError(
        f"rnnsynth does not support {feature} ({quote(text)}). Keep ordinary differential equations only."
    )


def _minus(left: Node, right: Node) -> Node:
    return Node("sum", "+-", (left, right))


def _compare(operator: str, left: Node, right: Node) -> Node:
    if operator in ("==", "!="):
        return call("where", _minus(left, right), *((_ZERO, _ONE) if operator == "==" else (_ONE, _ZERO)))
    at_least = call("heaviside", _minus(left, right) if operator in (">=", "<") else _minus(right, left))
    return at_least if operator in (">=", "<=") else call("where", at_least, _ZERO, _ONE)


class _XppParser(Parser):
    """XPPAUT groups powers from the left; comparisons bind like powers, & like * and | like +."""

    def sum(self) -> Node:
        node = super().sum()
        while self.peek() == "|":
            self.take()
            self.descend()
            node = call("where", node, _ONE, call("where", self.product(), _ONE, _ZERO))
            while self.peek() in ("+", "-"):
                self.descend()
                node = Node("sum", "+" + self.take(), (node, self.product()))
        return node

    def product(self) -> Node:
        node = super().product()
        while self.peek() == "&":
            self.take()
            self.descend()
            node = call("where", node, call("where", self.signed(), _ONE, _ZERO), _ZERO)
            while self.peek() in ("*", "/"):
                self.descend()
                node = Node("product", "*" + self.take(), (node, self.signed()))
        return node

    def power(self) -> Node:
        node = self.atom()
        while self.peek() in ("^", "**", "<", ">", "<=", ">=", "==", "!="):
            operator = self.take()
            self.descend()
            right = self.signed() if self.peek() in ("+", "-") else self.atom()
            node = call("pow", node, right) if operator in ("^", "**") else _compare(operator, node, right)
        return node

    def atom(self) -> Node:
        if self.peek() in _REFUSED_CALLS and self.tokens[self.position + 1][1] == "(":
            raise _refuse(_REFUSED_CALLS[self.peek()], self.text)
        node = super().atom()
        if node.kind != "call":
            return node
        if node.text == "if":
            self.expect("then")
            then = self.bracketed()
            self.expect("else")
            return call("where", *node.children, then, self.bracketed())
        if node.text == "not":
            return call("where", *node.children, _ZERO, _ONE)
        return node._replace(text=_RENAMED.get(node.text, node.text))


def _translate(text: str) -> str:
    if "[" in text:
        raise _refuse("arrays", text)
    return unparse(_XppParser(text).parse())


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
        line = "" if line.startswith('"') else line.partition("#")[0].strip()
        if continued:
            number, start = lines.pop()
            line = start + line
        continued = line.endswith("\\")
        lines.append((number, line.removesuffix("\\")))
    return [(number, line) for number, line in lines if line]


class _Model:
    def __init__(self) -> None:
        self.sections: dict[str, dict[str, str]] = {"parameters": {}, "definitions": {}, "equations": {}}
        self.initial: dict[str, str] = {}
        self.duration = DEFAULT_TOTAL

    def add(self, section: str, name: str, text: str) -> None:
        if any(name in names for names in self.sections.values()):
            raise InputError(f"{quote(name)} is defined twice (names ignore case). Remove one.")
        self.sections[section][name] = text

    def read(self, line: str) -> None:
        if line.startswith("@"):
            return self.read_options(line)
        if keyword := _KEYWORD.fullmatch(line):
            return self.read_keyword(*keyword.groups())
        for pattern, feature in _REFUSED_LINES:
            if re.match(pattern, line):
                raise _refuse(feature, line)
        if match := _EQUATION.fullmatch(line):
            self.add("equations", match.group(1) or match.group(2), _translate(match.group(3)))
        elif match := _INITIAL.fullmatch(line):
            self.initial.update(_assignments(f"{match.group(1)}={match.group(2)}"))
        elif match := _DEFINITION.fullmatch(line):
            self.add("definitions", match.group(1), _translate(match.group(2)))
        else:
            raise InputError(f"cannot read {quote(line)}. Expected an equation such as x'=-x, or a par or init line.")
        return None

    def read_keyword(self, keyword: str, rest: str) -> None:
        if keyword.startswith(("p", "n")):
            for name, value in _assignments(rest):
                self.add("parameters", name, value)
        elif keyword.startswith("i"):
            self.initial.update(_assignments(rest))
        elif not keyword.startswith(_IGNORED_KEYWORDS):
            for start, feature in _REFUSED_KEYWORDS.items():
                if keyword.startswith(start):
                    raise _refuse(feature, f"{keyword} {rest}")
            raise InputError(f"unknown keyword {quote(keyword)}. Remove the line, or start it with # as a comment.")

    def read_options(self, line: str) -> None:
        for name, value in re.findall(r"\b(\w+)\s*=\s*([^,\s]+)", line):
            if name == "total":
                self.duration = value
            elif name.startswith("meth") and value.startswith("d"):
                raise _refuse("maps", line)
            elif name == "t0" and not re.fullmatch(r"[+-]?[0.]+", value):
                raise InputError(f"t0={value} is not supported: orbits start at t = 0. Shift time in the equations.")


def parse_ode(text: str) -> Description:
    """The spec of an .ode file. Names ignore case, so each takes the spelling of its declaration."""
    model = _Model()
    spellings: dict[str, str] = {}
    for number, line in _logical_lines(text):
        if re.fullmatch(r"d|done\b[^=']*|don?|end", line.lower()):
            break
        with at_place(f"line {number}"):
            model.read(line.lower())
        if equation := re.match(rf"({NAME})\s*'|[dD]({NAME})\s*/", line):
            name = equation.group(1) or equation.group(2)
            spellings[name.lower()] = name
    states = model.sections["equations"]
    if not states:
        raise InputError("no differential equation was found. Write one as x'=... or dx/dt=...")
    for name in model.initial.keys() - states.keys():
        raise InputError(f"the initial value of {quote(name)} belongs to no equation. Remove it, or add the equation.")

    def respell(words: str) -> str:
        return re.sub(rf"\b{NAME}\b(?!\s*\()", lambda match: spellings.get(match.group(), match.group()), words)

    spec: Description = {
        section: {respell(name): respell(value) for name, value in entries.items()}
        for section, entries in model.sections.items()
    }
    return spec | {"initial_states": [[model.initial.get(name, "0") for name in states]], "duration": model.duration}


def read_ode(path: Path) -> Description:
    text = read_text(path, MAX_SPEC_BYTES)
    with at_place(str(path)):
        return parse_ode(text)
