"""The grammar of expressions: text to a tree of numbers, names, calls and operators, and nothing else.

    comparison = sum { ("<" | "<=" | ">" | ">=" | "==" | "!=") sum }
    sum        = product { ("+" | "-") product }
    product    = signed { ("*" | "/") signed }
    signed     = ("+" | "-") signed | power
    power      = atom [ ("^" | "**") signed ]
    atom       = number | name | name "(" comparison { "," comparison } ")" | "(" comparison ")"

So powers group from the right, and bind tighter than a leading minus.
"""

import re
import unicodedata
from typing import NamedTuple, NoReturn

from rnnsynth.errors import InputError, quote

MAX_NESTING = 50  # which keeps the parser's recursion within Python's limit

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∗∙•✕", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060", "")
    | {"ˆ": "^", "’": "'", "′": "'", "″": "''", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_FRACTION = re.compile("[¼-¾⅐-⅞]")

# These operators become calls under their own symbols, which no function of a user's can capture.
POWER = "^"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"\s*(?:(?P<number>{NUMBER})|(?P<name>{NAME}'*)|(?P<symbol>\*\*|[<>=!]=|\S))")


class ExpressionToken(NamedTuple):
    kind: str  # number, name, symbol or end
    text: str


class Node(NamedTuple):
    """A node of the tree. Its `kind` is number, name, call, sum or product.

    The `text` of a call is the function's name. That of a sum or product has an operator for each child, so that
    a - b is a sum with the text "+-".
    """

    kind: str
    text: str
    children: tuple["Node", ...] = ()


def call(name: str, *arguments: Node) -> Node:
    return Node("call", name, arguments)


def normalize(text: str) -> str:
    """Return the plain spelling of text that was pasted from a PDF or a word processor."""
    # NFKC alone would turn x² into the name x2, and 2½ into 21/2.
    text = _SUPERSCRIPT.sub(lambda match: f"^({match.group()})", text)
    text = _FRACTION.sub(lambda match: f"({match.group()})", text)

    # NFKC both changes some lookalikes and makes others, such as the minus of a superscript.
    text = unicodedata.normalize("NFKC", text.translate(_LOOKALIKES))
    return text.translate(_LOOKALIKES).strip()


def _tokens_of(text: str) -> list[ExpressionToken]:
    tokens = []
    for match in _TOKEN.finditer(normalize(text)):
        tokens.append(ExpressionToken(kind=str(match.lastgroup), text=match.group().strip()))
    tokens.append(ExpressionToken(kind="end", text=""))
    return tokens


class Parser:
    """A parser by recursive descent, with a method for each rule of the grammar. Other dialects override those."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _tokens_of(text)
        self.position = 0  # of the next token
        self.depth = 0

    def parse(self) -> Node:
        """Return the tree of the whole text, or raise InputError."""
        node = self.comparison()
        if self.tokens[self.position].kind != "end":
            self.unexpected()
        return node

    def peek(self) -> str:
        """Return the next token's text, and stay before it."""
        return self.tokens[self.position].text

    def take(self) -> str:
        """Return the next token's text, and move past it."""
        token = self.tokens[self.position]
        self.position += 1
        return token.text

    def expect(self, symbol: str) -> None:
        if self.peek() != symbol:
            self.unexpected(symbol)
        self.take()

    def unexpected(self, wanted: str = "") -> NoReturn:
        """Refuse the next token, with advice for the likeliest mistake."""
        token = self.tokens[self.position]
        if token.kind == "end":
            missing = repr(wanted) if wanted else "a value"
            raise InputError(f"{quote(self.text)} ends where {missing} should follow. Complete the expression.")

        if token.kind != "symbol" or token.text == "(":
            advice = "Write the operator, as in 2 * x."
        elif token.text == ",":
            advice = "Write decimals with a point, and commas only between a function's arguments."
        else:
            advice = "An expression has numbers, names, functions, + - * / ^, comparisons and round brackets."
        raise InputError(f"unexpected {quote(token.text)} in {quote(self.text)}. {advice}")

    def descend(self) -> None:
        """Count one more level of nesting. `signed`, through which every level passes, puts the count back."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"{quote(self.text)} is nested deeper than the limit of {MAX_NESTING}. Flatten it.")

    def comparison(self) -> Node:
        """Read a comparison, which is 1 if it holds and else 0. A chain such as 0 < x < 1 is its links' product."""
        left = self.sum()
        links = []
        while self.peek() in COMPARISONS:
            operator = self.take()
            right = self.sum()
            links.append(call(operator, left, right))
            left = right

        if not links:
            return left
        if len(links) == 1:
            return links[0]
        return Node("product", "*" * len(links), tuple(links))

    def sum(self) -> Node:
        operators = "+"
        terms = [self.product()]
        while self.peek() in ("+", "-"):
            operators += self.take()
            terms.append(self.product())
        if len(terms) == 1:
            return terms[0]
        return Node("sum", operators, tuple(terms))

    def product(self) -> Node:
        operators = "*"
        factors = [self.signed()]
        while self.peek() in ("*", "/"):
            operators += self.take()
            factors.append(self.signed())
        if len(factors) == 1:
            return factors[0]
        return Node("product", operators, tuple(factors))

    def signed(self) -> Node:
        outer_depth = self.depth
        self.descend()
        if self.peek() in ("+", "-"):
            sign = self.take()
            node = Node("sum", sign, (self.signed(),))
        else:
            node = self.power()
        self.depth = outer_depth
        return node

    def power(self) -> Node:
        base = self.atom()
        if self.peek() in ("^", "**"):
            self.take()
            return call(POWER, base, self.signed())
        return base

    def atom(self) -> Node:
        token = self.tokens[self.position]
        if token.text == "(":
            return self.bracketed()
        if token.kind not in ("number", "name"):
            self.unexpected()
        self.take()

        is_call = token.kind == "name" and self.peek() == "("
        if not is_call:
            return Node(token.kind, token.text)

        self.expect("(")
        arguments = [self.comparison()]
        while self.peek() == ",":
            self.take()
            arguments.append(self.comparison())
        self.expect(")")
        return call(token.text, *arguments)

    def bracketed(self) -> Node:
        self.expect("(")
        node = self.comparison()
        self.expect(")")
        return node


def unparse(node: Node) -> str:
    """Return text that `Parser` reads back as the same tree."""
    parts = list(map(unparse, node.children))
    if node.text == POWER:
        return f"({parts[0]})^({parts[1]})"
    if node.text in COMPARISONS:
        return "(" + f" {node.text} ".join(parts) + ")"
    if node.kind == "call":
        return f"{node.text}({', '.join(parts)})"
    if not node.children:
        return node.text

    operands = []
    for operator, child, part in zip(node.text, node.children, parts):
        needs_brackets = child.kind in ("sum", node.kind)
        operands.append(f"{operator} ({part})" if needs_brackets else f"{operator} {part}")
    return " ".join(operands).lstrip("+* ")
