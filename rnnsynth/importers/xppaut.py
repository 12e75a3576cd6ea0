"""XPPAUT's .ode files, translated into a spec.

`xppaut_reader.py` gives what a file declares. This module changes that so that it means in a spec what it means in
XPPAUT, and warns wherever the two must differ.
"""

import math
import re
import warnings
from functools import partial
from pathlib import Path

from rnnsynth.errors import InputError, RnnsynthWarning, at_place, quote
from rnnsynth.expressions.syntax import NAME, NUMBER, Node, call, unparse
from rnnsynth.files import read_text
from rnnsynth.importers.checked import checked_problem
from rnnsynth.importers.xppaut_flags import event_of, merged, warn_if_flags_interfere, warn_of_exact_zeros
from rnnsynth.importers.xppaut_reader import OdeModel, read_model
from rnnsynth.importers.xppaut_syntax import translate
from rnnsynth.importers.xppaut_trees import arguments_of, functions_among, names_reached, replaced
from rnnsynth.limits import MAX_SPEC_BYTES
from rnnsynth.systems.spec import Description

_PERIOD_TOLERANCE = 1e-3  # how nearly, as a share, an angle's period must be 2π, which files write as 6.28 or 6.2832
_NAME_OF_A_VALUE = re.compile(rf"\b{NAME}\b(?!\s*\()")  # and not of a function that is called


def _warn(message: str) -> None:
    warnings.warn(message, RnnsynthWarning, stacklevel=3)


def _names_used_by(model: OdeModel, node: Node) -> set[str]:
    """Return the names in an expression, and those in the bodies of the functions that it calls."""
    return names_reached(node, functions_among(model.definitions))


def _has_delays(model: OdeModel) -> bool:
    expressions = [*model.parameters.values(), *model.definitions.values(), *model.equations.values()]
    return any("delay" in _names_used_by(model, node) for node in expressions)


def _fixed_quantities(model: OdeModel) -> list[str]:
    """Return what XPPAUT calls fixed quantities: the definitions that it computes at each step, line by line."""
    return [name for name in model.definitions if "(" not in name and name not in model.derived]


def _freeze_derived_parameters(model: OdeModel) -> None:
    """Put the starts of the states and of t into each ! quantity, which XPPAUT computes once, at the start."""
    starts = {}
    for name in (*model.equations, "t"):
        starts[name] = translate(model.starts.get(name, "0"), ())
    varying_names = {*_fixed_quantities(model), *starts}

    for name in model.derived:
        model.definitions[name] = replaced(model.definitions[name], starts)
        still_varying = _names_used_by(model, model.definitions[name]) & varying_names
        if still_varying:
            raise InputError(
                f"!{name} is computed once, but uses {quote(min(still_varying))}, which has no value yet or varies. "
                "Use parameters only, or remove the !."
            )


def _warn_of_stale_quantities(model: OdeModel) -> None:
    """Warn of each fixed quantity that is used above its own line, where XPPAUT has not yet computed it anew."""
    quantities = _fixed_quantities(model)
    for index, name in enumerate(quantities):
        used_too_early = _names_used_by(model, model.definitions[name]) & set(quantities[index + 1 :])
        for later in sorted(used_too_early):
            _warn(
                f"{name} uses {later} before its definition. XPPAUT takes a stale value of {later} there, and "
                "rnnsynth the current one, so the two differ. Swap the lines."
            )


def _check_delays(model: OdeModel) -> None:
    """Refuse, or warn of, the histories and options that XPPAUT does not take as they are written."""
    has_delays = _has_delays(model)
    for state, history in model.history.items():
        is_number = re.fullmatch(rf"[+-]?\s*{NUMBER}", unparse(history))
        if is_number:
            continue
        if not has_delays:  # XPPAUT would read 1/3 as 1 without a word
            raise InputError(f"{state}(0) is not a number. For a formula, write a line !name=formula.")
        _warn(
            f"the formula for {state}(0) is its history. As in XPPAUT, {state} itself starts at "
            f"{model.starts[state]}. Set that with a later init line."
        )

    if has_delays and not model.keeps_a_past:
        _warn("`@ delay` is not set, or is 0. XPPAUT then takes every lag as 0, and rnnsynth as it is written.")
    if model.runs_backwards and (has_delays or model.flags):
        raise InputError("dt is negative, but delays and global flags only run forwards. Make it positive.")


def _start_time_at_zero(model: OdeModel) -> None:
    """Change the model's time so that its orbit starts at t = 0 and runs forwards, as that of a spec does.

    XPPAUT's t is then t0 + t. If its dt is negative, it is t0 - t, and each rate changes its sign.
    """
    if not model.first_time and not model.runs_backwards:
        return

    if not model.runs_backwards:
        xppaut_time = f"{model.first_time!r} + t"
        message = f"t0 is {model.first_time:g}, and orbits start at t = 0: t here stands for XPPAUT's t - t0."
    elif model.first_time:
        xppaut_time = f"{model.first_time!r} - t"
        message = "dt is negative, so time runs backwards: t here stands for XPPAUT's t0 - t."
    else:
        xppaut_time = "-t"
        message = "dt is negative, so time runs backwards: t here stands for XPPAUT's -t."

    time = translate(xppaut_time, ())
    for section in (model.definitions, model.equations, model.history):
        for key, node in section.items():
            if "t" not in arguments_of(key):
                section[key] = replaced(node, {"t": time})
    model.flags = [flag.with_time(time) for flag in model.flags]

    if model.runs_backwards:
        for state, rate in model.equations.items():
            model.equations[state] = Node("sum", "-", (rate,))
    _warn(message)


def _take_modulo_period(model: OdeModel, states: list[str]) -> None:
    """Take these states modulo the period wherever they are used, unless a function's argument hides them."""
    period = Node("number", repr(model.period))
    for section in (model.definitions, model.equations):
        for key, node in section.items():
            visible = [state for state in states if state not in arguments_of(key)]
            remainders = {state: call("mod", Node("name", state), period) for state in visible}
            section[key] = replaced(node, remainders)


def _respelled(model: OdeModel, text: str) -> str:
    """Return the text with each state spelt as in its equation."""
    return _NAME_OF_A_VALUE.sub(lambda name: model.spellings.get(name.group(), name.group()), text)


def _section_as_text(model: OdeModel, section: dict[str, Node]) -> dict[str, str]:
    return {_respelled(model, key): _respelled(model, unparse(node)) for key, node in section.items()}


def _history_as_text(model: OdeModel) -> dict[str, str]:
    """Return each state's history, which in XPPAUT is 0 unless x(0)= gives one."""
    history = {}
    for state in model.equations:
        text = unparse(model.history[state]) if state in model.history else "0"
        history[_respelled(model, state)] = text
    return history


def _spec(model: OdeModel) -> Description:
    spec: Description = {
        "parameters": _section_as_text(model, model.parameters),
        "definitions": _section_as_text(model, model.definitions) | model.tables,
        "equations": _section_as_text(model, model.equations),
    }
    if model.wiener:
        spec["wiener"] = model.wiener
    if model.flags:
        respell = partial(_respelled, model)
        spec["events"] = [event_of(flag, model.equations, model.definitions, respell) for flag in model.flags]
    if _has_delays(model):
        spec["history"] = _history_as_text(model)

    start = [model.starts.get(state, "0") for state in model.equations]
    spec["initial_states"] = [start]
    spec["duration"] = model.duration
    return spec


def _spec_with_angles(model: OdeModel, folded: list[str]) -> Description | None:
    """Return the spec in which the folded states are angles, or None if they cannot be."""
    is_full_turn = abs(model.period / (2 * math.pi) - 1) < _PERIOD_TOLERANCE
    if not is_full_turn:
        return None

    spec = _spec(model)
    spec["angles"] = [model.spellings.get(state, state) for state in folded]
    try:
        checked_problem(spec, "")
    except InputError:  # as when the field is not periodic, so that only the folding makes it so
        return None
    return spec


def parse_ode(text: str, folder: Path = Path()) -> Description:
    """Return the spec for the text of an .ode file. The files of its tables are looked for in `folder`.

    Names ignore case. A state takes the spelling of its equation, and all other names are in lower case.
    """
    model = read_model(text, folder)
    _freeze_derived_parameters(model)
    _warn_of_stale_quantities(model)
    _check_delays(model)
    warn_of_exact_zeros(model.flags, model.first_time)
    _start_time_at_zero(model)

    model.flags = merged(model.flags)
    if model.flags:
        warn_if_flags_interfere(model.flags, model.equations, model.definitions, _spec(model))

    folded = [state for state in model.equations if state in model.folded]
    if not folded:
        return _spec(model)

    with_angles = _spec_with_angles(model, folded)
    if with_angles is not None:
        return with_angles
    if model.flags:
        raise InputError("a global flag cannot go with a folded state that is no angle. Remove `@ fold`, and use mod.")
    _take_modulo_period(model, folded)
    return _spec(model)


def read_ode(path: Path) -> Description:
    text = read_text(path, MAX_SPEC_BYTES)
    with at_place(str(path)):
        return parse_ode(text, path.parent)
