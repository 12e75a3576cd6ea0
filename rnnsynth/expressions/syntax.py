"""The grammar of expressions: text to a tree of numbers, names, calls and operators, and nothing else."""

import re
import unicodedata
from typing import NamedTuple, NoReturn

from rnnsynth.errors import InputError, quote

MAX_NESTING = 50

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∗∙•✕", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060", "")
    | {"ˆ": "^", "’": "'", "′": "'", "″": "''", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
POWER = "^"  # the name of the call that the operator makes, which no function of a user's can capture
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")  # likewise
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{NUMBER})|(?P<name>{NAME}'*)|(?P<symbol>\*\*|[<>=!]=|\S))")


class Node(NamedTuple):
    """`kind` is number, name, call, sum or product; a sum's or product's `text` has an operator for each child."""

    kind: str
    text: str
    children: tuple["Node", ...] = ()


def normalize(text: str) -> str:
    """Plain spelling of text that was pasted from a PDF or a word processor."""
    # NFKC alone would turn x² into the name x2, and 2½ into 21/2.
    text = _SUPERSCRIPT.sub(lambda match: f"^({match.group()})", text)
    text = _FRACTION.sub(lambda match: f"({match.group()})", text)
    return unicodedata.normalize("NFKC", text.translate(_LOOKALIKES)).translate(_LOOKALIKES).strip()


def call(name: str, *arguments: Node) -> Node:
    return Node("call", name, arguments)


class Parser:
    """Recursive descent. Powers group from the right and bind tighter than a leading minus."""

    def __init__(self, text: str) -> None:
        self.text = text
        matches = _TOKEN.finditer(normalize(text))
        self.tokens = [(str(match.lastgroup), match.group().strip()) for match in matches] + [("end", "")]
        self.position = 0
        self.depth = 0

    def parse(self) -> Node:
        node = self.comparison()
        if self.tokens[self.position][0] != "end":
            self.unexpected()
        return node

    def peek(self) -> str:
        return self.tokens[self.position][1]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][1]

    def expect(self, symbol: str) -> None:
        if self.peek() != symbol:
            self.unexpected(symbol)
        self.take()

    def unexpected(self, wanted: str = "") -> NoReturn:
        kind, token = self.tokens[self.position]
        if kind == "end":
            missing = repr(wanted) if wanted else "a value"
            raise InputError(f"{quote(self.text)} ends where {missing} should follow. Complete the expression.")
        if kind != "symbol" or token == "(":
            fix = "Write the operator, as in 2 * x."
        elif token == ",":
            fix = "Write decimals with a point, and commas only between a function's arguments."
        else:
            fix = "An expression has numbers, names, functions, + - * / ^, comparisons and round brackets."
        raise InputError(f"unexpected {quote(token)} in {quote(self.text)}. {fix}")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"{quote(self.text)} is nested deeper than the limit of {MAX_NESTING}. Flatten it.")

    def comparison(self) -> Node:
        """1 if it holds, and else 0. A chain such as 0 < x < 1 holds if every link does."""
        left, links = self.sum(), []
        while self.peek() in COMPARISONS:
            operator, right = self.take(), self.sum()
            links.append(call(operator, left, right))
            left = right
        return Node("product", "*" * len(links), tuple(links)) if len(links) > 1 else next(iter(links), left)

    def sum(self) -> Node:
        operators, terms = "+", [self.product()]
        while self.peek() in ("+", "-"):
            operators += self.take()
            terms.append(self.product())
        return terms[0] if len(terms) == 1 else Node("sum", operators, tuple(terms))

    def product(self) -> Node:
        operators, factors = "*", [self.signed()]
        while self.peek() in ("*", "/"):
            operators += self.take()
            factors.append(self.signed())
        return factors[0] if len(factors) == 1 else Node("product", operators, tuple(factors))

    def signed(self) -> Node:
        depth = self.depth
        self.descend()
        node = Node("sum", self.take(), (self.signed(),)) if self.peek() in ("+", "-") else self.power()
        self.depth = depth
        return node

    def power(self) -> Node:
        base = self.atom()
        if self.peek() in ("^", "**"):
            self.take()
            return call(POWER, base, self.signed())
        return base

    def atom(self) -> Node:
        kind, token = self.tokens[self.position]
        if token == "(":
            return self.bracketed()
        if kind not in ("number", "name"):
            self.unexpected()
        self.take()
        if kind == "number" or self.peek() != "(":
            return Node(kind, token)
        self.take()
        arguments = [self.comparison()]
        while self.peek() == ",":
            self.take()
            arguments.append(self.comparison())
        self.expect(")")
        return call(token, *arguments)

    def bracketed(self) -> Node:
        self.expect("(")
        node = self.comparison()
        self.expect(")")
        return node


def unparse(node: Node) -> str:
    """Text that `Parser` reads back as the same tree."""
    if node.text == POWER:
        return "({})^({})".format(*map(unparse, node.children))
    if node.text in COMPARISONS:
        return f"({f' {node.text} '.join(map(unparse, node.children))})"
    if node.kind == "call":
        return f"{node.text}({', '.join(map(unparse, node.children))})"
    if not node.children:
        return node.text
    parts = [f"({unparse(child)})" if child.kind in ("sum", node.kind) else unparse(child) for child in node.children]
    return " ".join(f"{operator} {part}" for operator, part in zip(node.text, parts)).lstrip("+* ")
