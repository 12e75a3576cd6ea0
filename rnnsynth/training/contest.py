"""The contest among the kinds of network for a recording. Each is judged as the network that it will be."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.analysis.forecast import NEAR_FUTURE, long_run, windows
from rnnsynth.errors import TrainingError
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.origin import FromRecording
from rnnsynth.network.synthesis import recording_network
from rnnsynth.network.weights import Weights
from rnnsynth.recordings.recording import WARMUP, Recording
from rnnsynth.recordings.stretches import VALIDATION, HeldOut, Stretches, held_out
from rnnsynth.settings import Settings
from rnnsynth.simulation.free_runs import free_run
from rnnsynth.training.budget import Budget, Clock
from rnnsynth.training.origined.trainer import fit_field
from rnnsynth.training.plants.descent import Fitted
from rnnsynth.training.plants.plant import Plant
from rnnsynth.training.plants.recast import as_fit
from rnnsynth.training.plants.rhythm import rhythm
from rnnsynth.training.plants.segments import Segments
from rnnsynth.training.plants.task import Task
from rnnsynth.training.samples import Training

_WINDOW, _PULLED_WINDOW = 3, 6  # time scales over which a warm-up is fitted
_TYPICAL = 60  # latent states that are kept, from which that fit may start
_FORECASTS, _RUNS, _RUN_UP = 20, 30, 500  # the last is in rows, before the validation rows of a free run
_CLEAN = 1e-4  # noise, in standard deviations, below which a row is as good as any estimate of the state
UNPREDICTABLE = 0.3  # standard deviations. If no free run does better, the plant may be chaotic, and forecasts decide
_HEAD_START = 0.85  # of the field, whose states are all the user's
_RHYTHM_UNITS = 200


@dataclass(frozen=True)
class Entrant:
    """The errors are RMS on the validation rows, in standard deviations."""

    training: Training
    free_error: float = np.inf
    forecast_error: float = np.inf
    mismatch: float = np.inf  # of its long run; above 1 if that does not look like the data


def winner(entrants: list[Entrant]) -> Entrant:
    """A long run that matches counts before any error."""
    if not (entrants := [each for each in entrants if each.mismatch < np.inf] or entrants[:1]):
        raise TrainingError("no usable network was found. Add rows, or leave out hidden_states and max_weight.")
    entrants = [each for each in entrants if each.mismatch <= 1] or entrants
    predictable = min(each.free_error for each in entrants) < UNPREDICTABLE

    def score(entrant: Entrant) -> float:
        error = entrant.free_error if predictable else entrant.forecast_error
        return error * max(entrant.mismatch, 1) * (1 if entrant.training.fits[0].whole else _HEAD_START)

    return min(entrants, key=score)


@dataclass(frozen=True)
class Contest:
    recording: Recording
    data: Stretches
    settings: Settings
    clock: Clock

    @property
    def width(self) -> int | None:
        return self.settings.hidden_units or self.recording.hidden_units

    @property
    def allows_plants(self) -> bool:
        able = self.settings.form == "exact" and ACTIVATIONS[self.settings.activation].kernel is not None
        return able and not self.recording.embedding_given

    @property
    def noise(self) -> float:
        """In standard deviations."""
        return float(np.sqrt(np.mean((self.data.noise[: self.data.size] / self.data.spread) ** 2)))

    def budget(self, share: float) -> Budget:
        return Budget(self.clock, f"fitting {self.recording.name}", share)

    def _error(self, network: Weights, held: list[HeldOut], run_up: int) -> float:
        """Of free runs that begin up to `run_up` rows before the held-out ones."""
        p, misfits = self.data.size, []
        for rows, first in ((each.rows, each.warmup) for each in held[:: 1 + len(held) // _RUNS]):
            states = free_run(network, rows, max(min(first, WARMUP), first - run_up)).states
            misfits.append((states[first:, :p] - rows[first:, 1 : 1 + p]) / self.data.spread)
        return float(np.nan_to_num(np.sqrt(np.mean(np.concatenate(misfits) ** 2)), nan=np.inf, posinf=np.inf))

    def judged(self, training: Training) -> Entrant:
        assert training.origin
        settings, data, held = self.settings, self.data, held_out(self.data.known, VALIDATION)
        described = training.region, training.tau or settings.tau or 0.0
        network = recording_network(
            training.origin, self.recording.inputs, training.fits[0], *described, settings.form, settings.activation
        )
        if settings.max_weight and largest_weight(network.A, network.B) > settings.max_weight:
            return Entrant(training)
        rows = NEAR_FUTURE * data.time_scale / np.median(np.diff(held[0].rows[:, 0]))
        ahead = windows(held, _FORECASTS, int(np.clip(rows, 1, max(len(each.rows) - each.warmup for each in held))))
        if run := long_run(network, data):
            return Entrant(training, np.inf, self._error(network, ahead, 0), run.mismatch)
        return Entrant(
            training, self._error(network, held, _RUN_UP * bool(network.inputs)), self._error(network, ahead, 0), 0.0
        )

    def _of_plant(
        self, task: Task, plant: Plant, path: np.ndarray, latent: np.ndarray, record: FromRecording, method: str
    ) -> Training:
        """`path` holds states (N, n) that the plant visits."""
        tau = self.settings.tau or float(f"{task.time_scale:.1g}")
        fit = as_fit(task, plant, latent, tau, self.width, self.settings.max_weight, method)
        typical = path[:: 1 + len(path) // _TYPICAL, task.size :].round(4).tolist() if plant.size > task.size else []
        return Training([fit], self.data.measured_region, tau, replace(record, typical=typical))

    def plant(self, task: Task, fitted: Fitted, segments: Segments) -> Entrant:
        """Its hidden states start as their regression on the measured ones."""
        path, p = fitted.runner(fitted.plant, segments, fitted.starts)[0][segments.used > 0], task.size
        known = np.column_stack([path[:, :p] * ~task.drifting, np.ones(len(path))])
        latent = np.linalg.lstsq(known, path[:, p:], rcond=1e-6)[0].T
        record = FromRecording(states=self.recording.states, hold=fitted.runner.hold, window=window(task))
        method = "trained on its runs" if fitted.plant.width else "a linear model, which no larger one clearly beat"
        return self.judged(self._of_plant(task, fitted.plant, path, latent, record, method))

    def field(self, share: float) -> Entrant:
        data, recording = self.data, self.recording
        training = fit_field(recording, data, self.settings, self.budget(share))
        fitted_over = _WINDOW * data.time_scale * (self.noise > _CLEAN)
        record = FromRecording(
            states=recording.states,
            dimension=data.dimension,
            delay=data.delay,
            hold=bool(recording.hold),
            window=fitted_over,
        )
        return self.judged(replace(training, origin=record))

    def rhythms(self, task: Task) -> list[Entrant]:
        """One, if the record has a rhythm. Its clock starts in the quietest part of the cycle."""
        most, p = (self.width or self.settings.max_hidden_units or _RHYTHM_UNITS) - task.size - 2, task.size
        if not task.pull or self.settings.hidden_states not in (None, 2) or not (found := rhythm(task, most)):
            return []
        quiet = found.cycle[np.argmin(np.abs(np.diff(found.cycle[:, :p], axis=0)).sum(axis=1)), p:]
        latent, method = np.column_stack([np.zeros((2, p)), quiet]), "a clock that drives the mean cycle"
        record = FromRecording(states=self.recording.states, window=found.period * task.time_scale)
        return [self.judged(self._of_plant(task, found.plant, found.cycle, latent, record, method))]


def window(task: Task) -> float:
    """The time over which a plant's state is fitted to a warm-up."""
    return task.time_scale * (_PULLED_WINDOW if task.pull else max(_WINDOW, WARMUP * task.step))
