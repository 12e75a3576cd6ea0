"""The C99 source and header of a planned step. The fixed parts are in templates/.

A user's names appear only in comments, and `comment_text` keeps them there.
"""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from rnnsynth.exporters.stepping.observer import GAPS
from rnnsynth.exporters.stepping.plan import Plan
from rnnsynth.exporters.stepping.trials import region_of
from rnnsynth.fitted.rewrites.angle import Angle
from rnnsynth.fitted.rewrites.logarithm import Logarithm
from rnnsynth.version import __version__

_WIDTH = 116  # of a line
_INDENT = "    "
_SPARSE_SHARE = 0.25  # a matrix with fewer entries that are not zero is stored as a list of them
_ALWAYS_DENSE = 64  # entries
_VECTOR_BYTES = 16  # the units are filled up to whole vectors, without which compilers do not vectorise at -O2

# For each precision: the doublings in templates/tanh.c.txt, and the argument beyond which tanh rounds to 1.
_TANH = {"float64": (3, 20), "float32": (1, 9)}


def template(name: str, **parts: Any) -> str:
    """Return the file of that name in templates/, with its parts filled in."""
    text = (files(__package__) / "templates" / f"{name}.txt").read_text(encoding="utf-8")
    return Template(text).substitute(parts)


def comment_text(text: str) -> str:
    """Return the text as one quoted line of ASCII, which can neither end a C comment nor hold a trigraph."""
    quoted = json.dumps(text)
    return quoted.replace("*/", "*\\/").replace("/*", "\\u002f*").replace("?", "\\u003f")


def _block(lines: Sequence[str], unused: Sequence[str] = ()) -> str:
    """Return the lines of a function's body. If there are none, the `unused` arguments are marked as such."""
    return "\n".join(_INDENT + line for line in lines or [f"(void)({name});" for name in unused])


def _wrapped(items: Sequence[str], depth: int) -> str:
    indent = depth * _INDENT
    return textwrap.fill(
        ", ".join(items), _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )


class _Constants:
    """Collects the constant arrays, and returns the loops that use them."""

    def __init__(self, precision: str) -> None:
        self.precision = precision
        self.suffix = "f" if precision == "float32" else ""  # of numbers, and of the functions in math.h
        self.definitions: list[str] = []

    def number(self, value: float) -> str:
        """Return the shortest literal that gives exactly the value in this precision."""
        limit = np.finfo(self.precision).max
        rounded = np.dtype(self.precision).type(np.clip(value, -limit, limit))
        return f"{rounded!s}{self.suffix}"

    def _numbers(self, values: np.ndarray) -> list[str]:
        return [self.number(value) for value in values]

    def _list(self, declaration: str, items: Sequence[str]) -> None:
        self.definitions.append(f"static const {declaration}[{len(items)}] = {{\n{_wrapped(items, 1)}\n}};")

    def vector(self, name: str, values: np.ndarray) -> None:
        self._list(f"real {name}", self._numbers(values))

    def product(self, target: str, name: str, matrix: np.ndarray, source: str) -> list[str]:
        """Define the matrix, and return the lines for target += matrix · source. A matrix of zeros needs none."""
        if not matrix.any():
            return []
        if matrix.size > _ALWAYS_DENSE and np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size:
            return self._sparse_product(target, name, matrix, source)

        row_count, column_count = matrix.shape
        columns = [f"{_INDENT}{{{_wrapped(self._numbers(column), 2).lstrip()}}}" for column in matrix.T]
        self.definitions.append(
            f"static const real {name}[{column_count}][{row_count}] = {{\n" + ",\n".join(columns) + "\n};"
        )
        return [
            f"for (int j = 0; j < {column_count}; ++j) {{",
            f"{_INDENT}for (int i = 0; i < {row_count}; ++i) {target}[i] += {name}[j][i] * {source}[j];",
            "}",
        ]

    def _sparse_product(self, target: str, name: str, matrix: np.ndarray, source: str) -> list[str]:
        columns, rows = np.nonzero(matrix.T)  # column by column, so that successive sums do not wait for each other
        index_type = "unsigned short" if max(matrix.shape) < 2**16 else "unsigned long"
        self.vector(name, matrix[rows, columns])
        self._list(f"{index_type} {name}_ROW", list(map(str, rows)))
        self._list(f"{index_type} {name}_COLUMN", list(map(str, columns)))
        return [
            f"for (long e = 0; e < {len(rows)}; ++e) {target}[{name}_ROW[e]] += {name}[e] * {source}[{name}_COLUMN[e]];"
        ]


@dataclass(frozen=True)
class CText:
    """The two files of one export. `gains` (len(GAPS), N, p) are the observer's, if it has one."""

    plan: Plan
    prefix: str
    gains: np.ndarray | None = None

    @property
    def _angles(self) -> list[int]:
        """The indices of the user's states that are angles."""
        placed = self.plan.model.coordinates.placed
        return [index for index, (coordinate, _) in enumerate(placed) if isinstance(coordinate, Angle)]

    def _variable_lines(self) -> list[str]:
        """Return a line for each entry of q and of u, with its name and the range that the network was fitted on."""
        network = self.plan.network
        coordinates = network.coordinates
        region = region_of(network)
        limits = np.column_stack([region.low, region.high])
        state_limits = coordinates.restore_box(limits)[: len(network.states)]
        input_limits = limits[len(coordinates.names) :]

        lines = []
        for array, names, all_limits in (("q", network.states, state_limits), ("u", network.inputs, input_limits)):
            for index, (name, (low, high)) in enumerate(zip(names, all_limits)):
                line = f"{array}[{index}]  {comment_text(name)}"
                if network.region and np.isfinite(low):
                    line += f", fitted from {low:.4g} to {high:.4g}"
                if array == "u" and name in coordinates.time_terms:
                    line += "; a term in t, which you supply"
                if array == "u" and name in coordinates.varied:
                    line += f"; a parameter, by default {coordinates.varied[name].default:g}"
                lines.append(line)
        return lines

    def header(self, sentences: Sequence[str] = ()) -> str:
        """Return the header, with those sentences on what was measured."""
        plan = self.plan
        lines = [f"It stands for {comment_text(plan.network.origin.name)}.", "", *self._variable_lines()]
        for sentence in sentences:
            lines += ["", *textwrap.wrap(sentence, _WIDTH)]

        fields = []
        if plan.carries_roundings:
            fields.append(f"{self.prefix}_real carry[{plan.model.size}]; /* what rounding has left out of x */")
        if self.gains is not None:
            fields.append("int gap; /* the steps since the last measurement */")
        if self._angles:
            fields.append(f"{self.prefix}_real angles[{len(self._angles)}]; /* with their whole turns */")
        if plan.model.init_inputs.any():
            fields.append("int awaits_inputs;")

        measured_count = ""
        correct_declaration = ""
        if self.gains is not None:
            measured_count = f"#define {self.prefix.upper()}_MEASURED {self.gains.shape[2]} /* the entries of y */\n"
            correct_declaration = (
                "\n/* Correct all states, hidden ones too, from a measurement y of the first entries of q. Call it"
                "\n * before a step, whenever there is one. An entry of y that is NaN is passed over. */\n"
                f"void {self.prefix}_correct({self.prefix}_state *state, const {self.prefix}_real *y);\n"
            )
        return template(
            "network.h",
            version=__version__,
            description="\n".join(f" * {line}".rstrip() for line in lines),
            prefix=self.prefix,
            PREFIX=self.prefix.upper(),
            state_count=len(plan.network.states),
            input_count=len(plan.network.inputs),
            measured_count=measured_count,
            step=repr(plan.step),
            real="float" if plan.precision == "float32" else "double",
            size=plan.model.size,
            further_fields="".join(f"{_INDENT}{field}\n" for field in fields),
            correct_declaration=correct_declaration,
        )

    def _activation(self, f: str) -> str:
        """Return the function `activate`. `f` is the suffix of the functions in math.h."""
        name = self.plan.model.activation
        if name == "tanh":
            doublings, saturated = _TANH[self.plan.precision]
            doubling = ["product = odd * even;", "even = even * even + odd * odd;", "odd = 2 * product;"]
            lines = "\n".join(2 * _INDENT + line for line in doubling * doublings)
            return template("tanh.c", doublings=doublings, saturated=saturated, doubling_lines=lines).rstrip()

        value = "(values[i] < 0 ? 0 : values[i])"
        if name == "softplus":
            value += f" + log1p{f}(exp{f}(-fabs{f}(values[i])))"
        return (
            f"/* Replace each value by its {name}. */\nstatic void activate(real *values)\n{{\n"
            f"{_INDENT}for (int i = 0; i < UNITS; ++i) values[i] = {value};\n}}"
        )

    def _conversions(self, constants: _Constants) -> tuple[list[str], list[str]]:
        """Return the lines from the user's states q to the outputs, and those from x back to q."""
        f = constants.suffix
        turn = constants.number(2 * np.pi)
        to_outputs = []
        to_states = []
        for index, (coordinate, columns) in enumerate(self.plan.model.coordinates.placed):
            first = columns.start
            if isinstance(coordinate, Angle):
                angle = f"state->angles[{self._angles.index(index)}]"
                wrapped = f"atan2{f}(state->x[{first + 1}], state->x[{first}])"
                to_outputs += [f"outputs[{first}] = cos{f}(q[{index}]);", f"outputs[{first + 1}] = sin{f}(q[{index}]);"]
                to_outputs.append(f"{angle} = q[{index}];")
                to_states.append(f"q[{index}] = {angle} + remainder{f}({wrapped} - {angle}, {turn});")
            elif isinstance(coordinate, Logarithm):
                to_outputs.append(f"outputs[{first}] = log{f}(q[{index}]);")
                to_states.append(f"q[{index}] = exp{f}(state->x[{first}]);")
            else:
                to_outputs.append(f"outputs[{first}] = q[{index}];")
                to_states.append(f"q[{index}] = state->x[{first}];")
        return to_outputs, to_states

    def _follow_angles(self) -> list[str]:
        if not self._angles:
            return []
        lines = [f"real q[{self.prefix.upper()}_STATES];", f"{self.prefix}_outputs(state, q);"]
        return lines + [f"state->angles[{number}] = q[{index}];" for number, index in enumerate(self._angles)]

    def _correct(self, constants: _Constants) -> str:
        if self.gains is None:
            return ""

        constants.vector("GAINS", self.gains.transpose(0, 2, 1).ravel())
        return template("correct.c", prefix=self.prefix, PREFIX=self.prefix.upper())

    def _add_change(self) -> str:
        lines = ["x[i] += change;"]
        if self.plan.carries_roundings:
            lines = [
                "const real carried = change + state->carry[i];",
                "const real total = x[i] + carried;",
                "state->carry[i] = carried - (total - x[i]); /* or a short substep would be lost to rounding */",
                "x[i] = total;",
            ]
        return "\n".join(2 * _INDENT + line for line in lines)

    def source(self) -> str:
        plan = self.plan
        model = plan.model
        constants = _Constants(plan.precision)

        # The added units have no weights, in or out.
        added = -len(model.theta) % (_VECTOR_BYTES // np.dtype(plan.precision).itemsize)
        more_rows = ((0, added), (0, 0))
        constants.vector("THETA", np.pad(model.theta, (0, added)))
        constants.vector("C", model.c)
        constants.vector("INIT_OFFSET", model.init_offset)

        hold = constants.product("held->to_units", "B_IN", np.pad(model.B_in, more_rows), "u")
        hold += constants.product("held->to_rates", "D", model.D, "u")
        into_units = constants.product("units", "B", np.pad(model.B, more_rows), "x")
        into_rates = constants.product("sums", "L", model.L, "x")
        into_rates += constants.product("sums", "A", model.A, "units")

        init = constants.product("state->x", "INIT_MATRIX", model.init_matrix, "outputs")
        take_first_inputs = constants.product("state->x", "INIT_INPUTS", model.init_inputs, "u")
        if take_first_inputs:
            init.append("state->awaits_inputs = 1;")
            take_first_inputs = ["if (!state->awaits_inputs) return;", "state->awaits_inputs = 0;", *take_first_inputs]
        if plan.carries_roundings:
            init.append("for (int i = 0; i < SIZE; ++i) state->carry[i] = 0;")
        count_step = ""
        if self.gains is not None:
            init.append("state->gap = 0;")
            count_step = f"{_INDENT}if (state->gap < {GAPS[-1]}) ++state->gap;\n"
        to_outputs, to_states = self._conversions(constants)
        correct = self._correct(constants)

        text = template(
            "network.c",
            version=__version__,
            prefix=self.prefix,
            size=model.size,
            units=len(model.theta) + added,
            output_count=model.output_count,
            substeps=plan.substeps,
            substep=constants.number(plan.step / plan.substeps),
            constants="\n".join(constants.definitions),
            hold=_block(hold, unused=["u"]),
            activation=self._activation(constants.suffix),
            into_units=_block(into_units, unused=["x"]),
            into_rates=_block(into_rates),
            take_first_inputs=_block(take_first_inputs, unused=["state", "u"]),
            follow_angles=_block(self._follow_angles(), unused=["state"]),
            to_outputs=_block(to_outputs),
            init=_block(init),
            to_states=_block(to_states),
            correct=correct,
            add_change=self._add_change(),
            count_step=count_step,
        )
        return text.rstrip() + "\n"
