"""XPPAUT's expressions, translated into those of a spec.

A truth value is 1 or 0. In a spec, where(c, a, b) is a if c is not zero and else b, and heaviside(0) is 1.
"""

from collections.abc import Collection

from rnnsynth.errors import InputError, quote
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.expressions.syntax import POWER, Node, Parser, call

_ONE = Node("number", "1")
_ZERO = Node("number", "0")
_POWERS = ("^", "**")
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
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
_MISSING_FUNCTIONS = ("besselj", "bessely", "besseli", "besselis", "lgamma", "hom_bcs")  # unless a file defines them


def unsupported(feature: str, text: str) -> InputError:
    """Return the error for a feature of XPPAUT that cannot be translated, and the text that uses it."""
    return InputError(
        f"rnnsynth does not support {feature} ({quote(text)}). Keep ordinary differential equations only."
    )


def _minus(left: Node, right: Node) -> Node:
    return Node("sum", "+-", (left, right))


def _is_true(node: Node) -> Node:
    return call("where", node, _ONE, _ZERO)


def _is_false(node: Node) -> Node:
    return call("where", node, _ZERO, _ONE)


def _at_least(left: Node, right: Node) -> Node:
    return call("heaviside", _minus(left, right))


def _comparison(operator: str, left: Node, right: Node) -> Node:
    if operator == "==":
        return _is_false(_minus(left, right))
    if operator == "!=":
        return _is_true(_minus(left, right))
    if operator == ">=":
        return _at_least(left, right)
    if operator == "<=":
        return _at_least(right, left)
    if operator == "<":
        return _is_false(_at_least(left, right))
    return _is_false(_at_least(right, left))


def _xppaut_mod(x: Node, y: Node) -> Node:
    """Return XPPAUT's mod(x, y): C's fmod, which has the sign of x, plus y if that is negative."""
    if y.kind == "number":  # which has no sign. For y > 0, XPPAUT's mod is a spec's
        return call("mod", x, y)

    magnitude = call("mod", call("abs", x), call("abs", y))
    fmod = Node("product", "**", (call("sign", x), magnitude))
    correction = call("where", call("heaviside", fmod), _ZERO, y)
    return Node("sum", "++", (fmod, correction))


class _XppParser(Parser):
    """The parser of a spec's expressions, with XPPAUT's precedence.

    XPPAUT groups powers from the left. Comparisons bind like powers, & like *, | like +, and `not` like a minus. Each
    operator that wraps the tree so far in a new node calls `descend`, to keep to the limit on nesting.
    """

    def __init__(self, text: str, file_functions: Collection[str]) -> None:
        super().__init__(text)
        self.file_functions = file_functions

    def _token_at(self, offset: int) -> str:
        """Return the text of the token that many places after the present one."""
        return self.tokens[self.position + offset][1]

    def sum(self) -> Node:
        node = super().sum()
        while self.peek() == "|":
            self.take()
            self.descend()
            node = call("where", node, _ONE, _is_true(self.product()))
            while self.peek() in ("+", "-"):
                self.descend()
                operator = self.take()
                node = Node("sum", "+" + operator, (node, self.product()))
        return node

    def product(self) -> Node:
        node = super().product()
        while self.peek() == "&":
            self.take()
            self.descend()
            node = call("where", node, _is_true(self.signed()), _ZERO)
            while self.peek() in ("*", "/"):
                self.descend()
                operator = self.take()
                node = Node("product", "*" + operator, (node, self.signed()))
        return node

    def signed(self) -> Node:
        is_negation = self.peek() == "not" and self._token_at(1) == "("
        if not is_negation:
            return super().signed()

        if self.position > 0 and self._token_at(-1) in ("*", "/", "&"):
            raise InputError(f"XPPAUT misreads `not` after * / or & in {quote(self.text)}. Write (not(...)).")
        self.take()
        self.descend()
        return _is_false(self.power())

    def power(self) -> Node:
        node = self.atom()
        while self.peek() in _POWERS or self.peek() in _COMPARISONS:
            operator = self.take()
            self.descend()
            right = self.signed() if self.peek() in ("+", "-") else self.atom()
            if operator in _POWERS:
                node = call(POWER, node, right)
            else:
                node = _comparison(operator, node, right)
        return node

    def atom(self) -> Node:
        self._check_call()
        is_bracketed = self.peek() == "("
        node = super().atom()
        if is_bracketed or node.kind != "call":  # what stands in brackets is translated already
            return node
        if node.text == "if":
            return self._conditional(node)
        return self._translated_call(node)

    def _check_call(self) -> None:
        """Refuse the call that begins here, if it is to a function that a spec does not have."""
        name = self.peek()
        if name in _REFUSED_CALLS and self._token_at(1) == "(":
            raise unsupported(_REFUSED_CALLS[name], self.text)

        is_missing = name in _MISSING_FUNCTIONS and name not in self.file_functions
        if is_missing and self._token_at(1) == "(":
            raise InputError(
                f"rnnsynth does not support XPPAUT's function {name} ({quote(self.text)}). "
                "Give it as a table, or define an approximation of it."
            )

    def _conditional(self, condition: Node) -> Node:
        """Read the rest of if(c)then(a)else(b), whose first part has been read as a call."""
        self.expect("then")
        if_true = self.bracketed()
        self.expect("else")
        if_false = self.bracketed()
        return call("where", *condition.children, if_true, if_false)

    def _translated_call(self, node: Node) -> Node:
        if node.text in self.file_functions:
            return node._replace(text=name_in_spec(node.text))
        if node.text == "not":  # anywhere else, `signed` has taken it
            raise InputError(f"XPPAUT misreads `not` after a power or a comparison in {quote(self.text)}. Bracket it.")
        if node.text == "mod" and len(node.children) == 2:
            return _xppaut_mod(*node.children)
        return node._replace(text=_RENAMED.get(node.text, node.text))


def name_in_spec(function: str) -> str:
    """Return the name for one of the file's own functions, which must not capture one that the translation calls."""
    is_taken = function in FUNCTIONS or function == "delay"
    return f"{function}_own" if is_taken else function


def translate(text: str, file_functions: Collection[str]) -> Node:
    """Return the tree of an expression, given the names of the functions and tables that its file defines."""
    if "[" in text:
        raise unsupported("an index without a range", text)
    return _XppParser(text, file_functions).parse()
