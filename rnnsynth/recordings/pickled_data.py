"""The plain data in a pickle, read without unpickling it.

pandas keeps the names of its columns in HDF5 files as pickles. Unpickling would run any code that the file names. Here
`pickletools` only lists the instructions, and those for numbers, text and containers are followed. Where a pickle
would import or call something, a `Construct` records that, and nothing is imported or called.
"""

import pickletools
from dataclasses import dataclass
from typing import Any

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4", "FLOAT", "BINFLOAT"),
    *("STRING", "BINSTRING", "SHORT_BINSTRING", "UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "BINUNICODE8"),
    *("BINBYTES", "SHORT_BINBYTES", "BINBYTES8", "BYTEARRAY8"),
}


@dataclass(eq=False)
class Construct:
    """An object that the pickle describes, and that was not built."""

    name: str  # of its class or function, without the module
    arguments: tuple[Any, ...] = ()
    state: Any = None


def _pairs(items: list[Any]) -> dict[Any, Any]:
    return dict(zip(items[::2], items[1::2]))


class _Stack:
    """The stack on which a pickle's instructions work."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self.marks: list[int] = []
        self.memo: dict[int, Any] = {}

    def take(self, count: int) -> list[Any]:
        start = len(self.items) - count
        taken = self.items[start:]
        del self.items[start:]
        return taken

    def take_to_mark(self) -> list[Any]:
        return self.take(len(self.items) - self.marks.pop())

    def follow(self, instruction: str, argument: Any) -> None:
        items = self.items
        match instruction:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _ if instruction in _LITERALS:
                items.append(argument)
            case _ if instruction in _CONSTANTS:
                items.append(_CONSTANTS[instruction])

            case "MARK":
                self.marks.append(len(items))
            case "MEMOIZE":
                self.memo[len(self.memo)] = items[-1]
            case "PUT" | "BINPUT" | "LONG_BINPUT":
                self.memo[argument] = items[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                items.append(self.memo[argument])

            case "EMPTY_LIST":
                items.append([])
            case "EMPTY_DICT":
                items.append({})
            case "LIST":
                items.append(self.take_to_mark())
            case "DICT":
                items.append(_pairs(self.take_to_mark()))
            case "TUPLE":
                items.append(tuple(self.take_to_mark()))
            case "TUPLE1" | "TUPLE2" | "TUPLE3":
                items.append(tuple(self.take(int(instruction[-1]))))
            case "APPEND" | "APPENDS":
                added = self.take(1) if instruction == "APPEND" else self.take_to_mark()
                items[-1].extend(added)
            case "SETITEM" | "SETITEMS":
                added = self.take(2) if instruction == "SETITEM" else self.take_to_mark()
                items[-1].update(_pairs(added))

            case "GLOBAL":
                _, name = argument.split(" ")
                items.append(Construct(name))
            case "STACK_GLOBAL":
                _, name = self.take(2)
                items.append(Construct(name))
            case "REDUCE" | "NEWOBJ":
                maker, arguments = self.take(2)
                items.append(Construct(maker.name, arguments))
            case "BUILD":
                state = items.pop()
                items[-1].state = state
            case _:
                raise ValueError(f"the pickle's instruction {instruction} is not one for plain data")


def plain_data(pickled: bytes) -> Any:
    """Return the numbers, text and containers in the pickle, with a `Construct` for any other object."""
    stack = _Stack()
    for instruction, argument, _ in pickletools.genops(pickled):
        stack.follow(instruction.name, argument)
    return stack.items.pop()
