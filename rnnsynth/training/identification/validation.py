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
_FORECASTS = 20  # the most that judge a network
_RUNS = 30  # the most free runs that do. Both together take about a second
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
    """Return them as candidates, whose goal is a long run that looks like the data.

    The score is the error of free runs, or of forecasts if no free run is good. A long run's mismatch raises it.
    """
    is_predictable = min(network.free_error for network in networks) < UNPREDICTABLE
    candidates = []
    for network in networks:
        error = network.free_error if is_predictable else network.forecast_error
        score = error * np.clip(network.mismatch, 1, _WRONG)
        candidates.append(Candidate(network, score, meets_goal=network.mismatch <= 1))
    return candidates


def best_network(networks: list[Validated]) -> Validated:
    if not networks:
        raise TrainingError("no usable network was found. Add rows, or leave out hidden_states and max_weight.")
    return choose(scores(networks), _TIE).model


def beats(network: Validated, linear: Validated, is_driven: bool) -> bool:
    """Return whether it is better than the linear model by more than a tie, and by more than the blocks' scatter."""
    pair = scores([linear, network])
    if is_driven:
        return choose(pair, _DRIVEN_TIE).model is network
    have_blocks = all(candidate.model.parts is not None for candidate in pair)
    if have_blocks and all(candidate.score == candidate.model.free_error for candidate in pair):
        pair = [replace(candidate, folds=candidate.model.parts) for candidate in pair]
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
        """The RMS of the states' noise, in their standard deviations."""
        relative_noise = self.data.noise[: self.data.size] / self.data.spread
        return float(np.sqrt(np.mean(relative_noise**2)))

    def budget(self, share: float) -> Meter:
        return Meter(self.clock, f"fitting {self.recording.name}", share)

    def _errors(self, network: Weights, held: list[HeldOut], run_up: int) -> tuple[float, np.ndarray]:
        """Return the RMS error of free runs through the held-out blocks: over all their rows, and for each block.

        A run begins up to `run_up` rows before its block.
        """
        p = self.data.size
        errors = []
        lengths = []
        stride = 1 + len(held) // _RUNS
        for block in held[::stride]:
            first = block.warmup
            warmup = max(min(first, WARMUP), first - run_up)
            predicted = free_run(network, block.rows, warmup).states[first:, :p]
            errors.append(rms_error(predicted, block.rows[first:, 1 : 1 + p], self.data.spread))
            lengths.append(len(predicted))
        by_block = np.array(errors)
        return float(np.sqrt(np.average(by_block**2, weights=lengths))), by_block

    def _forecast_error(self, network: Weights, held: list[HeldOut]) -> float:
        """Return the RMS error of short runs from many starts within the held-out blocks."""
        usual_step = np.median(np.diff(held[0].rows[:, 0]))
        rows_ahead = NEAR_FUTURE * self.data.time_scale / usual_step
        longest_block = max(len(block.rows) - block.warmup for block in held)
        forecasts = windows(held, _FORECASTS, int(np.clip(rows_ahead, 1, longest_block)))
        error, _ = self._errors(network, forecasts, run_up=0)
        return error

    def validated(self, training: Training, method: str) -> Validated:
        """Judge a method's result as the network that it will be."""
        assert training.origin
        settings = self.settings
        tau = training.tau or settings.tau or 0.0
        network = recording_network(
            training.origin,
            self.recording.inputs,
            training.fits[0],
            training.region,
            tau,
            settings.form,
            settings.activation,
        )
        if settings.max_weight and largest_weight(network.A, network.B) > settings.max_weight:
            return Validated(training, method)

        held = held_out(self.data.known, VALIDATION)
        validated = Validated(training, method, forecast_error=self._forecast_error(network, held))
        run = long_run(network, self.data)
        if run:
            return replace(validated, mismatch=run.mismatch)
        error, parts = self._errors(network, held, _RUN_UP if network.inputs else 0)
        return replace(validated, free_error=error, parts=parts, mismatch=0.0)
