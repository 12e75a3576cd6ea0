"""Stage: the metrics of a network from a recording, and the doubts that they raise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rnnsynth.analysis.dynamics import Dynamics
from rnnsynth.analysis.excitation import excitation_doubts, feedback_doubts
from rnnsynth.analysis.forecast import NEAR_FUTURE, VALID_ERROR, Forecast, Predicted, rms, runs_free
from rnnsynth.analysis.residuals import Residuals
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.metrics import ForecastErrors, FreeRunErrors, flatten
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import fit_percent
from rnnsynth.pipeline.outcome import diagram_metrics, diagram_warnings, network_facts, outcome, stress_errors
from rnnsynth.pipeline.trust import with_trust
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.simulation.prediction import inputs_beyond, short_warmups
from rnnsynth.training.samples import Training

if TYPE_CHECKING:  # a job imports only what it runs
    from rnnsynth.analysis.bifurcations.diagram import Diagram

# Below either of these, the choice among networks is mostly luck.
_FEW_ROWS = 100
_FEW_TIME_SCALES = 15

_RESTING = 0.1  # standard deviations by which a test that hardly moves leaves its start
_WINNING_SHARE = 0.999  # of a baseline's error, below which the network beats it. A tie to rounding is no win
_TIME_ROUNDING = 1e-9  # by which a row that is just at the end of the near future still belongs to it

ByPredictor = dict[str, dict[str, float]]  # a score of each predictor for each measured state


def measure(
    data: Stretches,
    training: Training,
    network: Weights,
    result: Forecast,
    dynamics: Dynamics | None,
    stress: Stress | Unavailable | None,
    diagram: "Diagram | Unavailable | None",
    cut_short: list[str],
) -> dict[str, Any]:
    """Return the contents of `metrics.json`."""
    is_linear = bool(training.identified and training.identified.identification == "linear")
    forecasts = forecast_errors(data, network, result)
    runs = free_run_errors(data, network, result, is_linear)

    # The first complaint is the reason why the recording is not followed, and the others become warnings.
    complaints = _complaints(result, forecasts)
    lost = complaints[0] if complaints else None
    warnings = complaints[1:]
    warnings += _doubts_of_the_test(data, network, runs, is_linear)
    warnings += _doubts_of_the_record(data, network)
    warnings += diagram_warnings(diagram)
    failure = result.failures[0] if result.failures else None

    metrics = flatten(
        outcome(stress, failure, lost, warnings, cut_short),
        network_facts(training, network),
        training.identified,
        forecasts,
        runs,
        dynamics.horizon_metrics if dynamics else None,
        dynamics.invariant_metrics if dynamics else None,
        stress_errors(stress),
        diagram_metrics(diagram),
    )
    return with_trust(metrics, lost)


def _near_future_rows(data: Stretches, result: Forecast) -> int:
    """Return how many rows of a forecast lie within NEAR_FUTURE time scales. That is at least 1."""
    end = NEAR_FUTURE * data.time_scale * (1 + _TIME_ROUNDING)
    lead_time_count = int(np.searchsorted(result.lead_times, end))
    return max(1, lead_time_count - 1)  # the lead time 0 is the warm-up's last row


def forecast_errors(data: Stretches, network: Weights, result: Forecast) -> ForecastErrors:
    near_rows = _near_future_rows(data, result)
    near_errors = result.errors[:, 1 : near_rows + 1]
    row_counts = {
        "training": sum(len(stretch) for stretch in data.training),
        "validation": sum(len(stretch) for stretch in data.validation),
        "test": sum(len(held.rows) - held.warmup for held in data.test),
    }
    return ForecastErrors(
        forecast_error=float(np.sqrt(np.mean(near_errors**2))),
        forecast_horizon=float(result.lead_times[near_rows]),
        valid_time=float(np.median(result.valid_times)),
        valid_time_limit=float(result.lead_times[-1]),
        stays_near_data=result.stays_near,
        noise=dict(zip(network.coordinates.names, data.noise)),
        embedding_dimension=network.recording.dimension,
        embedding_delay=network.recording.delay,
        rows=row_counts,
        notes=data.notes,
    )


@dataclass(frozen=True)
class _OverallErrors:
    """Each predictor's RMS error over all rows and measured states, with every state in units of its spread."""

    network: float
    linear: float
    stay_put: float

    @staticmethod
    def of(runs: list[Predicted], spread: np.ndarray, rows: int | None = None) -> "_OverallErrors":
        """Return those of the runs, or of only the first `rows` of each."""
        by_state = [rms(runs, predictor, rows) / spread for predictor in ("network", "linear", "stay_put")]
        network, linear, stay_put = np.sqrt(np.mean(np.square(by_state), axis=1)).tolist()
        return _OverallErrors(network=network, linear=linear, stay_put=stay_put)

    def beats_baselines(self, is_linear: bool) -> bool:
        """Return whether the network is better than both. One that is itself linear need only beat staying put."""
        rival = self.stay_put if is_linear else min(self.linear, self.stay_put)
        return self.network < _WINNING_SHARE * rival


def free_run_errors(data: Stretches, network: Weights, result: Forecast, is_linear: bool) -> FreeRunErrors:
    states = network.recording.states
    near_rows = _near_future_rows(data, result)
    test_errors = _OverallErrors.of(result.tests, data.spread)

    # Where no run can keep in phase for a whole test stretch, the baselines must be beaten in the near future.
    if runs_free(data, bool(network.inputs)):
        deciding_errors = test_errors
    else:
        deciding_errors = _OverallErrors.of(result.forecasts, data.spread, near_rows)

    distances = result.long_run.distances if result.long_run else None
    peak_rate_ratio = None
    if distances is not None and distances.rate is not None:
        peak_rate_ratio = float(np.exp(distances.rate))

    return FreeRunErrors(
        free_run_error=test_errors.network,
        linear_error=test_errors.linear,
        stay_put_error=test_errors.stay_put,
        free_run_rms=_rms_errors(result.tests, states),
        fit_percent=_fit_percents(result.tests, states),
        residual_correlations=_correlations(result.residuals, states, network.inputs),
        input_ranges=dict(zip(network.inputs, data.input_ranges.tolist())),
        test_records=_rms_errors_by_record(result.tests, states),
        forecast_rms=_rms_errors(result.forecasts, states, near_rows),
        beats_baselines=deciding_errors.beats_baselines(is_linear),
        measured_states=states,
        hidden_states=network.size - len(network.coordinates.names),
        inputs_held=network.recording.hold,
        spectrum_distance=distances.spectrum if distances else None,
        distribution_distance=distances.distribution if distances else None,
        peak_rate_ratio=peak_rate_ratio,
    )


def _rms_errors(runs: list[Predicted], states: Sequence[str], rows: int | None = None) -> ByPredictor:
    """Return the RMS errors in the data's units, over the runs or over only the first `rows` of each."""
    return {predictor: dict(zip(states, rms(runs, predictor, rows))) for predictor in runs[0].paths}


def _rms_errors_by_record(tests: list[Predicted], states: Sequence[str]) -> dict[str, ByPredictor]:
    """Return the RMS errors of each test record that has a label."""
    runs_by_label: dict[str, list[Predicted]] = {}
    for run in tests:
        if run.held.label:
            runs_by_label.setdefault(run.held.label, []).append(run)
    return {label: _rms_errors(runs, states) for label, runs in runs_by_label.items()}


def _fit_percents(runs: list[Predicted], states: Sequence[str]) -> ByPredictor:
    percents = {}
    for predictor in runs[0].paths:
        predicted, recorded = np.concatenate([run.after_warmup(predictor) for run in runs], axis=1)
        percents[predictor] = dict(zip(states, fit_percent(predicted, recorded)))
    return percents


def _correlations(residuals: Residuals | None, states: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """Return the largest correlation of each state's residual with its own past and with each input, and its limit."""
    if residuals is None:
        return {}
    with_itself = np.abs(residuals.autocorrelation[residuals.lags > 0]).max(axis=0)  # (p,)
    with_inputs = np.abs(residuals.with_inputs).max(axis=0)  # (p, k)

    correlations = {}
    for row, state in enumerate(states):
        by_input = {}
        for name, largest, limit in zip(inputs, with_inputs[row], residuals.input_limits[row]):
            by_input[name] = {"largest": largest, "limit": limit}
        itself = {"largest": with_itself[row], "limit": residuals.white_limit}
        correlations[state] = {"itself": itself, "inputs": by_input}
    return correlations


def _complaints(result: Forecast, forecasts: ForecastErrors) -> list[str]:
    """Return the reasons for which the recording is not followed."""
    complaints = []
    if not result.stays_near:
        complaints.append(f"a free run of {result.free_duration:.4g} time units leaves the data")
    if not result.keeps_moving:
        complaints.append("a free run comes to rest although the recording keeps moving")
    if result.long_run and result.long_run.complaint:
        complaints.append(result.long_run.complaint)
    if not forecasts.forecast_error < VALID_ERROR:
        complaints.append("the forecasts are poor. More rows, finer steps or more measured states may help")
    return complaints


def _doubts_of_the_test(data: Stretches, network: Weights, runs: FreeRunErrors, is_linear: bool) -> list[str]:
    """Return what makes the errors on the test rows say less than they seem to."""
    doubts = []
    if not runs.beats_baselines:
        rivals = "staying put" if is_linear else "both a linear model and staying put"
        doubts.append(f"on the test rows the network does not beat {rivals}")
    if runs.stay_put_error < _RESTING:
        doubts.append("the plant hardly moves in the test rows, which flatters every error")

    names = (*network.recording.states, *network.inputs)
    known_rows = np.concatenate(data.known)
    known_ranges = {name: (values.min(), values.max()) for name, values in zip(names, known_rows[:, 1:].T)}
    test_rows = np.concatenate([held.rows[held.warmup :] for held in data.test])
    test_columns = dict(zip(names, test_rows[:, 1:].T))
    for sentence in inputs_beyond(test_rows[:, 0], test_columns, known_ranges):
        doubts.append(f"in the test rows, {sentence}")
    return doubts


def _doubts_of_the_record(data: Stretches, network: Weights) -> list[str]:
    """Return what the recording cannot show."""
    doubts = []
    rows = sum(len(stretch) for stretch in data.known)
    time_scales = sum(np.ptp(stretch[:, 0]) for stretch in data.known) / data.time_scale
    if rows < _FEW_ROWS or time_scales < _FEW_TIME_SCALES:
        doubts.append(
            f"{rows} rows over {time_scales:.0f} time scales are too few to pin a network down or to "
            "measure its error well. Treat both as rough"
        )
    inputs = [stretch[:, 1 + data.size : -1] for stretch in data.known]
    doubts += excitation_doubts(inputs, network.inputs, network.size)
    doubts += feedback_doubts([stretch[:, 1:-1] for stretch in data.known], data.size, network.inputs)

    observer = network.recording.observer
    if observer and observer.horizon:
        doubts.append(
            "the plant is unstable, so every free run leaves the recorded one in the end. "
            f"Its errors are measured on runs of {observer.horizon} rows"
        )
    return doubts + short_warmups(network, min(held.warmup for held in data.test))
