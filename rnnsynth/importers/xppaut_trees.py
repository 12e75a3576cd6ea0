"""Looking into the expressions of an .ode file, and replacing names in them."""

import re
from collections.abc import Iterator, Mapping

from rnnsynth.expressions.syntax import NAME, Node

Definitions = Mapping[str, Node]  # by keys such as `a` for a quantity, and `f(a, b)` for a function


def names_in(node: Node) -> Iterator[str]:
    """Yield the names of the values and functions that the expression uses."""
    if node.kind in ("name", "call"):
        yield node.text
    for child in node.children:
        yield from names_in(child)


def replaced(node: Node, values: Mapping[str, Node]) -> Node:
    """Return the expression with these values in place of their names."""
    if node.kind == "name":
        return values.get(node.text, node)
    children = tuple(replaced(child, values) for child in node.children)
    return node._replace(children=children)


def arguments_of(key: str) -> list[str]:
    """Return the arguments of a definition such as f(a, b). A quantity has none."""
    return re.findall(NAME, key)[1:]


def keys_by_name(definitions: Definitions) -> dict[str, str]:
    """Return the key of each definition, such as `f(a, b)`, by its bare name."""
    return {key.partition("(")[0]: key for key in definitions}


def functions_among(definitions: Definitions) -> dict[str, Node]:
    return {key: body for key, body in definitions.items() if "(" in key}


def names_reached(node: Node, definitions: Definitions) -> set[str]:
    """Return the names in the expression, and those in any of these definitions that it uses, however deep."""
    keys = keys_by_name(definitions)
    reached = set()
    waiting = list(names_in(node))
    while waiting:
        name = waiting.pop()
        if name in reached:
            continue
        reached.add(name)
        if name in keys:
            key = keys[name]
            waiting += set(names_in(definitions[key])) - set(arguments_of(key))
    return reached
