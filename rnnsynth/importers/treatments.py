"""The inputs, parameters, events and histories that a user gives to one run, as a checked treatment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rnnsynth.errors import InputError, at_place, quote, suggestion
from rnnsynth.importers.signals import make_signal
from rnnsynth.systems.events import Event, targets_of
from rnnsynth.systems.signals import Formula, Sampled, Signal
from rnnsynth.systems.treatments import Controls, Treatment, require_varied


@dataclass(frozen=True)
class Given:
    """Each value of these mappings is in any form that `make_signal` takes."""

    inputs: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    history: Mapping[str, Any] = field(default_factory=dict)
    events: tuple[Event, ...] | None = None
    hold: bool | None = None  # None leaves samples to be held as the network was fitted


def _check_names(controls: Controls, given: Given) -> None:
    for name in given.parameters:
        require_varied(controls.varied, [name], controls.owner)
        if name in given.inputs:
            raise InputError(f"{quote(name)} is given both as an input and as a parameter. Give it once.")
    for name in given.inputs:
        if name in controls.set_parameters:
            raise InputError(f"{quote(name)} is set by events. Give other events, as in {{at: 0, set: {{{name}: 1}}}}.")
        if name not in controls.supplied:
            fix = suggestion(str(name), controls.supplied)
            raise InputError(f"the {controls.owner} has no input {quote(name)}. {fix}")
    for name in given.history:
        if name not in controls.lags:
            fix = suggestion(str(name), controls.lags)
            raise InputError(f"history: the {controls.owner} has no delay of {quote(name)}. {fix}")


def _check_signals(controls: Controls, treatment: Treatment) -> None:
    set_by_events = targets_of(controls.events if treatment.events is None else treatment.events)
    for name in controls.supplied:
        signal = treatment.signals.get(name)
        if signal is None and name not in controls.varied:
            raise InputError(f"input {name}: no signal was given. Give a number, an expression of t or a CSV file.")
        is_constant = signal is None or (isinstance(signal, Formula) and signal.is_constant)
        if name in set_by_events and not is_constant:
            raise InputError(f"input {name}: events set it, so it can only be given its first value. Give a number.")


def read_treatment(controls: Controls, given: Given, duration: float, base: Treatment = Treatment()) -> Treatment:
    """What is not given comes from `base`. Each history must reach back as far as the longest lag of its variable."""
    _check_names(controls, given)
    signals: dict[str, Signal] = {}
    for name, source in {**given.inputs, **given.parameters}.items():
        with at_place(f"input {name}"):
            signal = make_signal(name, source, 0.0, duration)
        if isinstance(signal, Sampled):
            signal = replace(signal, held=name in controls.held if given.hold is None else bool(given.hold))
        signals[name] = signal
    history = {}
    for name, source in given.history.items():
        with at_place(f"history of {name}"):
            history[name] = make_signal(name, source, -controls.lags[name], 0.0)
    treatment = base.changed_by(Treatment(signals, given.events, history))
    _check_signals(controls, treatment)
    return treatment
