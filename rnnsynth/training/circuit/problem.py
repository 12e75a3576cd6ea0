"""A circuit for one system: its m units with their time constants and synapses, and whether they can work at all."""

from dataclasses import dataclass

import numpy as np

from rnnsynth.circuits import Wiring
from rnnsynth.errors import InputError
from rnnsynth.fitted.system import FittedSystem
from rnnsynth.settings import Settings
from rnnsynth.systems.regions import random_stream

_USUAL_TAU = 1 / 10  # of the horizon, for a population that has none. It is recipe robust's first guess too
_SLOWEST_TAU = 1.0  # of the horizon. Slower units would have to amplify their input tenfold, and its faults with it
_QUICKEST_TAU = 1e-3  # of the horizon. The longest stretch that is trained on then covers 3% of a turn
_READOUT_TAU = 0.5  # of the shortest τ. The units learn to lead by that time, and a shorter one would slow the solvers

# A step of RK4 may last this share of the shortest τ, and of the horizon. Its error is then a tenth of the circuit's.
_STEP_OF_TAU = 0.5
_STEP_OF_HORIZON = 1 / 40


@dataclass(frozen=True)
class CircuitProblem:
    wiring: Wiring
    synapses: np.ndarray  # (m, m): whether the unit of each row receives that of each column
    taus: np.ndarray  # (m,)
    horizon: float  # about one turn of the system

    @property
    def readout_tau(self) -> float:
        return _READOUT_TAU * float(self.taus.min())

    @property
    def step(self) -> float:
        return min(_STEP_OF_TAU * float(self.taus.min()), _STEP_OF_HORIZON * self.horizon)


def _reached_from(synapses: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return which units (m,) lie on a path from any of the sources, which are among them."""
    reached = sources.copy()
    while True:
        further = reached | synapses[:, reached].any(axis=1)
        if (further == reached).all():
            return reached
        reached = further


def _require_paths(system: FittedSystem, wiring: Wiring, synapses: np.ndarray) -> None:
    if not synapses.any():
        raise InputError("circuit: it has no synapse, so it can have no dynamics of its own. Raise its density.")
    if not system.inputs or (_reached_from(synapses, wiring.takes_inputs) & wiring.is_read).any():
        return

    receiving = [population.name for population in wiring.populations if population.takes_inputs]
    read = [population.name for population in wiring.populations if population.is_read]
    if not receiving:
        raise InputError(f"circuit: no population receives {', '.join(system.inputs)}. Give one `inputs: true`.")
    raise InputError(
        f"circuit: there is no path from the inputs, which reach {', '.join(receiving)}, to the outputs, which read "
        f"{', '.join(read)}. Add synapses such as {receiving[0]}->{read[0]}."
    )


def circuit_problem(system: FittedSystem, horizon: float, settings: Settings) -> CircuitProblem:
    """Draw the synapses, and refuse a circuit that cannot follow the system."""
    assert settings.circuit
    wiring = Wiring.from_text(settings.circuit)
    synapses = wiring.synapses(random_stream(settings.seed, "synapses"))
    _require_paths(system, wiring, synapses)

    usual_tau = float(f"{_USUAL_TAU * horizon:.1g}")
    taus = wiring.for_each_unit([population.tau or settings.tau or usual_tau for population in wiring.populations])
    if taus.min() > _SLOWEST_TAU * horizon:
        raise InputError(
            f"circuit: its shortest tau, {taus.min():g}, is far too slow for {system.name}, which makes a turn in "
            f"{horizon:.2g}. Give the time constants in the system's unit of time, and about {usual_tau:g}."
        )
    if taus.min() < _QUICKEST_TAU * horizon:
        raise InputError(
            f"circuit: its shortest tau, {taus.min():g}, is far too quick for {system.name}, which makes a turn in "
            f"{horizon:.2g}. Give the time constants in the system's unit of time, and about {usual_tau:g}."
        )
    return CircuitProblem(wiring=wiring, synapses=synapses, taus=taus, horizon=horizon)
