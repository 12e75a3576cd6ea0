"""XPPAUT's expressions, translated into those of a spec."""

from collections.abc import Collection

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.expressions.syntax import POWER, Node, Parser, call

_ONE, _ZERO = Node("number", "1"), Node("number", "0")
_RENAMED = {"heav": "heaviside", "flr": "floor"}
_REFUSED_CALLS = {
    "ran": "noise other than `wiener`",
    "normal": "noise other than `wiener`",
    "poisson": "noise other than `wiener`",
    "del_shft": "del_shft",
    "shift": "shift",
    "ishift": "ishift",
    "sum": "sums over an index",
}
_SPECIAL = ("besselj", "bessely", "besseli", "besselis", "lgamma", "hom_bcs")


def refuse(feature: str, text: str) -> InputError:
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


def _remainder(x: Node, y: Node) -> Node:
    """XPPAUT's mod: C's fmod, which has the sign of x, plus y if that is negative. For y > 0 that is our mod."""
    if y.kind == "number":
        return call("mod", x, y)
    rest = Node("product", "**", (call("sign", x), call("mod", call("abs", x), call("abs", y))))
    return Node("sum", "++", (rest, call("where", call("heaviside", rest), _ZERO, y)))


class _XppParser(Parser):
    """XPPAUT groups powers from the left; comparisons bind like powers, & like *, | like + and `not` like a minus."""

    def __init__(self, text: str, own_functions: Collection[str]) -> None:
        super().__init__(text)
        self.own_functions = own_functions

    def signed(self) -> Node:
        if self.peek() != "not" or self.tokens[self.position + 1][1] != "(":
            return super().signed()
        if self.position and self.tokens[self.position - 1][1] in ("*", "/", "&"):
            raise InputError(f"XPPAUT misreads `not` after * / or & in {quote(self.text)}. Write (not(...)).")
        self.take()
        self.descend()
        return call("where", self.power(), _ZERO, _ONE)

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
            node = call(POWER, node, right) if operator in ("^", "**") else _compare(operator, node, right)
        return node

    def atom(self) -> Node:
        if self.peek() in _REFUSED_CALLS and self.tokens[self.position + 1][1] == "(":
            raise refuse(_REFUSED_CALLS[self.peek()], self.text)
        if (
            self.peek() in _SPECIAL
            and self.peek() not in self.own_functions
            and self.tokens[self.position + 1][1] == "("
        ):
            raise InputError(
                f"rnnsynth does not support XPPAUT's function {self.peek()} ({quote(self.text)}). "
                "Give it as a table, or define an approximation of it."
            )
        bracketed, node = self.peek() == "(", super().atom()
        if bracketed or node.kind != "call":
            return node
        if node.text == "if":
            self.expect("then")
            then = self.bracketed()
            self.expect("else")
            return call("where", *node.children, then, self.bracketed())
        if node.text in self.own_functions:
            return node._replace(text=own_name(node.text))
        if node.text == "not":
            raise InputError(f"XPPAUT misreads `not` after a power or a comparison in {quote(self.text)}. Bracket it.")
        if node.text == "mod" and len(node.children) == 2:
            return _remainder(*node.children)
        return node._replace(text=_RENAMED.get(node.text, node.text))


def own_name(function: str) -> str:
    """A file's own function must not capture one that the translation calls."""
    return f"{function}_own" if function in (*FUNCTIONS, "delay") else function


def translate(text: str, own_functions: Collection[str]) -> Node:
    if "[" in text:
        raise refuse("an index without a range", text)
    return _XppParser(text, own_functions).parse()
