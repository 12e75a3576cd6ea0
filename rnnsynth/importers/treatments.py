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
class RunArguments:
    """What a user gives to one run. Each value of the three mappings is in any form that `make_signal` takes."""

    inputs: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    history: Mapping[str, Any] = field(default_factory=dict)
    events: tuple[Event, ...] | None = None  # None leaves the events as they are
    hold: bool | None = None  # None leaves samples to be held as the network was fitted
    begin: float = 0.0  # the time from which the signals are needed


def _check_names(controls: Controls, given: RunArguments) -> None:
    """Refuse a parameter, an input or a history that the system or network does not take."""
    for name in given.parameters:
        require_varied(controls.varied, [name], controls.owner)
        if name in given.inputs:
            raise InputError(f"{quote(name)} is given both as an input and as a parameter. Give it once.")

    for name in given.inputs:
        if name in controls.set_parameters:
            raise InputError(f"{quote(name)} is set by events. Give other events, as in {{at: 0, set: {{{name}: 1}}}}.")
        if name not in controls.supplied:
            advice = suggestion(str(name), controls.supplied)
            raise InputError(f"the {controls.owner} has no input {quote(name)}. {advice}")

    for name in given.history:
        if name not in controls.lags:
            advice = suggestion(str(name), controls.lags)
            raise InputError(f"history: the {controls.owner} has no delay of {quote(name)}. {advice}")


def _check_signals(controls: Controls, treatment: Treatment) -> None:
    """Refuse an input that has no signal, or whose signal changes while events set it too."""
    events = controls.events if treatment.events is None else treatment.events
    set_by_events = targets_of(events)
    for name in controls.supplied:
        signal = treatment.signals.get(name)
        if signal is None:
            if name in controls.varied:  # which has a default
                continue
            raise InputError(f"input {name}: no signal was given. Give a number, an expression of t or a CSV file.")

        is_constant = isinstance(signal, Formula) and signal.is_constant
        if name in set_by_events and not is_constant:
            raise InputError(f"input {name}: events set it, so it can only be given its first value. Give a number.")


def _read_signals(controls: Controls, given: RunArguments, duration: float) -> dict[str, Signal]:
    """Return the signals of the given inputs and parameters, from their beginning to the duration."""
    signals: dict[str, Signal] = {}
    for name, source in {**given.inputs, **given.parameters}.items():
        with at_place(f"input {name}"):
            signal = make_signal(name, source, given.begin, duration)
        if isinstance(signal, Sampled):
            is_held = name in controls.held if given.hold is None else bool(given.hold)
            signal = replace(signal, held=is_held)
        signals[name] = signal
    return signals


def _read_history(controls: Controls, given: RunArguments) -> dict[str, Signal]:
    """Return the given histories. Each must reach back as far as the longest lag of its variable."""
    history = {}
    for name, source in given.history.items():
        with at_place(f"history of {name}"):
            history[name] = make_signal(name, source, -controls.lags[name], 0.0)
    return history


def read_treatment(
    controls: Controls, given: RunArguments, duration: float, base: Treatment = Treatment()
) -> Treatment:
    """Return the checked treatment for a run of that duration. What is not given comes from `base`."""
    _check_names(controls, given)
    signals = _read_signals(controls, given, duration)
    history = _read_history(controls, given)
    treatment = base.changed_by(Treatment(signals=signals, events=given.events, history=history))
    _check_signals(controls, treatment)
    return treatment
