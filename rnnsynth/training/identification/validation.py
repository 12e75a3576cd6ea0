"""The task of identifying one recording, and the judging of a network on its validation rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.analysis.forecast import NEAR_FUTURE, long_run, windows
from rnnsynth.errors import TrainingError
from rnnsynth.meter import Clock, Meter
from rnnsynth.network.factors import largest_weight
from rnnsynth.network.synthesis import recording_network
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import rms_error
from rnnsynth.recordings.recording import WARMUP, Recording
from rnnsynth.recordings.stretches import VALIDATION, HeldOut, Stretches, held_out
from rnnsynth.settings import Settings
from rnnsynth.simulation.free_runs import free_run
from rnnsynth.training.samples import Training
from rnnsynth.training.selection import Candidate, choose

WINDOW = 3  # time scales of a warm-up over which a state is estimated: enough to average out noise, too few for chaos
UNPREDICTABLE = 0.3  # standard deviations. If no free run does better, the plant may be chaotic, and forecasts decide
_FORECASTS, _RUNS = 20, 30  # the most of each that judge a network, which takes about a second
_RUN_UP = 500  # rows before the validation rows at which a driven run begins, so that a drift has time to show
_WRONG = 2  # a mismatch from which a long run is simply wrong, so that forecasts alone rank such networks
_TIE = 1 / 0.85  # within this factor, the method that is listed first wins
# In a driven record, cross-validation has judged the state-space models. Another method is judged on the validation
# rows alone, where a disturbance can give it a smaller gain than this by luck.
_DRIVEN_TIE = 2


@dataclass(frozen=True)
class Validated:
    """A network with its RMS errors on the validation rows, in standard deviations."""

    training: Training
    method: str
    free_error: float = np.inf
    forecast_error: float = np.inf
    mismatch: float = np.inf  # of its long run; above 1 if that does not look like the data
    parts: np.ndarray | None = None  # the error of the free runs in each block of those rows
    cross_validated: tuple[float, float] | None = None  # its score and the linear model's, if those were compared
    refit: Callable[[], Training] | None = None  # to be called if it is chosen, when it may use those rows too


def scores(networks: list[Validated]) -> list[Candidate[Validated]]:
    """The goal is a long run that looks like the data. The score is the error of free runs, or else of forecasts."""
    predictable = min(each.free_error for each in networks) < UNPREDICTABLE
    errors = [each.free_error if predictable else each.forecast_error for each in networks]
    return [
        Candidate(each, error * np.clip(each.mismatch, 1, _WRONG), meets_goal=each.mismatch <= 1)
        for each, error in zip(networks, errors)
    ]


def best_network(networks: list[Validated]) -> Validated:
    if not networks:
        raise TrainingError("no usable network was found. Add rows, or leave out hidden_states and max_weight.")
    return choose(scores(networks), _TIE).model


def beats(network: Validated, linear: Validated, is_driven: bool) -> bool:
    """Return whether it is better than the linear model by more than a tie, and by more than the blocks' scatter."""
    pair = scores([linear, network])
    if is_driven:
        return choose(pair, _DRIVEN_TIE).model is network
    if all(each.model.parts is not None and each.score == each.model.free_error for each in pair):
        pair = [replace(each, folds=each.model.parts) for each in pair]
    return choose(pair, _TIE).model is network


@dataclass(frozen=True)
class Identification:
    recording: Recording
    data: Stretches
    settings: Settings
    clock: Clock

    @property
    def width(self) -> int | None:
        return self.settings.hidden_units or self.recording.hidden_units

    @property
    def allows_hidden_states(self) -> bool:
        return self.settings.form == "exact" and not self.recording.embedding_given

    @property
    def noise(self) -> float:
        """In standard deviations."""
        return float(np.sqrt(np.mean((self.data.noise[: self.data.size] / self.data.spread) ** 2)))

    def budget(self, share: float) -> Meter:
        return Meter(self.clock, f"fitting {self.recording.name}", share)

    def _errors(self, network: Weights, held: list[HeldOut], run_up: int) -> tuple[float, np.ndarray]:
        """Of free runs that begin up to `run_up` rows before the held-out ones: over all of them, and for each."""
        p, pairs = self.data.size, []
        for rows, first in ((each.rows, each.warmup) for each in held[:: 1 + len(held) // _RUNS]):
            states = free_run(network, rows, max(min(first, WARMUP), first - run_up)).states
            pairs.append([states[first:, :p], rows[first:, 1 : 1 + p]])
        errors = np.array([rms_error(run, rows, self.data.spread) for run, rows in pairs])
        return float(np.sqrt(np.average(errors**2, weights=[len(run) for run, _ in pairs]))), errors

    def validated(self, training: Training, method: str) -> Validated:
        """Each method's result is judged as the network that it will be."""
        assert training.origin
        settings, data, held = self.settings, self.data, held_out(self.data.known, VALIDATION)
        described = training.region, training.tau or settings.tau or 0.0, settings.form, settings.activation
        network = recording_network(training.origin, self.recording.inputs, training.fits[0], *described)
        if settings.max_weight and largest_weight(network.A, network.B) > settings.max_weight:
            return Validated(training, method)
        rows = NEAR_FUTURE * data.time_scale / np.median(np.diff(held[0].rows[:, 0]))
        ahead = windows(held, _FORECASTS, int(np.clip(rows, 1, max(len(each.rows) - each.warmup for each in held))))
        found = Validated(training, method, forecast_error=self._errors(network, ahead, 0)[0])
        if run := long_run(network, data):
            return replace(found, mismatch=run.mismatch)
        error, parts = self._errors(network, held, _RUN_UP * bool(network.inputs))
        return replace(found, free_error=error, parts=parts, mismatch=0.0)
