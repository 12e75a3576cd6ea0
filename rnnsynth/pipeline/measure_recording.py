"""Stage: the metrics of a network from a recording, and the doubts that they raise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnnsynth.analysis.excitation import excitation_doubts
from rnnsynth.analysis.forecast import NEAR_FUTURE, VALID_ERROR, Forecast, Predicted, rms, runs_free
from rnnsynth.analysis.residuals import Residuals
from rnnsynth.analysis.stress import Stress
from rnnsynth.errors import Unavailable
from rnnsynth.metrics import ForecastErrors, FreeRunErrors, flatten
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import fit_percent
from rnnsynth.pipeline.outcome import network_facts, outcome, stress_errors, with_trust
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.simulation.prediction import inputs_beyond, short_warmups
from rnnsynth.training.samples import Training

_FEW_ROWS, _FEW_TIME_SCALES = 100, 15  # below either, the choice among networks is mostly luck
_RESTING = 0.1  # standard deviations by which a test that hardly moves leaves its start


def _horizon(data: Stretches, result: Forecast) -> int:
    """In rows."""
    return max(1, int(np.searchsorted(result.lead_times, NEAR_FUTURE * data.time_scale * (1 + 1e-9))) - 1)


def forecast_errors(data: Stretches, network: Weights, result: Forecast) -> ForecastErrors:
    rows, record = _horizon(data, result), network.recording
    return ForecastErrors(
        forecast_error=float(np.sqrt(np.mean(result.errors[:, 1 : rows + 1] ** 2))),
        forecast_horizon=float(result.lead_times[rows]),
        valid_time=float(np.median(result.valid_times)),
        valid_time_limit=float(result.lead_times[-1]),
        stays_near_data=result.stays_near,
        noise=dict(zip(network.coordinates.names, data.noise)),
        embedding_dimension=record.dimension,
        embedding_delay=record.delay,
        rows={role: sum(map(len, getattr(data, role))) for role in ("training", "validation")}
        | {"test": sum(len(each.rows) - each.warmup for each in data.test)},
        notes=data.notes,
    )


def _table(runs: list[Predicted], names: Sequence[str], rows: int | None = None) -> dict[str, dict[str, float]]:
    return {predictor: dict(zip(names, rms(runs, predictor, rows))) for predictor in runs[0].paths}


def _fits(runs: list[Predicted], names: Sequence[str]) -> dict[str, dict[str, float]]:
    pairs = {name: np.concatenate([run.after_warmup(name) for run in runs], axis=1) for name in runs[0].paths}
    return {name: dict(zip(names, fit_percent(*pair))) for name, pair in pairs.items()}


def _correlations(found: Residuals | None, states: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    if found is None:
        return {}
    own, mixed = np.abs(found.autocorrelation[found.lags > 0]).max(axis=0), np.abs(found.with_inputs).max(axis=0)
    return {
        state: {
            "itself": {"largest": own[row], "limit": found.white_limit},
            "inputs": {
                name: {"largest": largest, "limit": limit}
                for name, largest, limit in zip(inputs, mixed[row], found.input_limits[row])
            },
        }
        for row, state in enumerate(states)
    }


def free_run_errors(data: Stretches, network: Weights, result: Forecast, is_linear: bool) -> FreeRunErrors:
    record, tests, rows = network.recording, result.tests, _horizon(data, result)

    def overall(runs: list[Predicted], rows: int | None = None) -> list[float]:
        errors = [rms(runs, name, rows) / data.spread for name in ("network", "linear", "stay_put")]
        return np.sqrt(np.mean(np.square(errors), axis=1)).tolist()

    ours, linear, stay_put = (
        overall(tests) if runs_free(data, bool(network.inputs)) else overall(result.forecasts, rows)
    )
    labels, found = (
        dict.fromkeys(run.held.label for run in tests),
        result.long_run.distances if result.long_run else None,
    )
    return FreeRunErrors(
        **dict(zip(("free_run_error", "linear_error", "stay_put_error"), overall(tests))),
        free_run_rms=_table(tests, record.states),
        fit_percent=_fits(tests, record.states),
        residual_correlations=_correlations(result.residuals, record.states, network.inputs),
        input_ranges=dict(zip(network.inputs, data.input_ranges.tolist())),
        test_records={
            label: _table([run for run in tests if run.held.label == label], record.states) for label in labels if label
        },
        forecast_rms=_table(result.forecasts, record.states, rows),
        beats_baselines=ours < 0.999 * (stay_put if is_linear else min(linear, stay_put)),
        measured_states=record.states,
        hidden_states=network.size - len(network.coordinates.names),
        inputs_held=record.hold,
        spectrum_distance=found.spectrum if found else None,
        distribution_distance=found.distribution if found else None,
        peak_rate_ratio=None if found is None or found.rate is None else float(np.exp(found.rate)),
    )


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
    doubts = []
    if not runs.beats_baselines:
        rivals = "staying put" if is_linear else "both a linear model and staying put"
        doubts.append(f"on the test rows the network does not beat {rivals}")
    if runs.stay_put_error < _RESTING:
        doubts.append("the plant hardly moves in the test rows, which flatters every error")

    tested = np.concatenate([held.rows[held.warmup :] for held in data.test])
    known = np.concatenate(data.known)
    names = (*network.recording.states, *network.inputs)
    ranges = {name: (known[:, column].min(), known[:, column].max()) for column, name in enumerate(names, 1)}
    beyond = inputs_beyond(tested[:, 0], dict(zip(names, tested[:, 1:].T)), ranges)
    return doubts + [f"in the test rows, {text}" for text in beyond]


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

    observer = network.recording.observer
    if observer and observer.horizon:
        doubts.append(
            "the plant is unstable, so every free run leaves the recorded one in the end. "
            f"Its errors are measured on runs of {observer.horizon} rows"
        )
    return doubts + short_warmups(network, min(held.warmup for held in data.test))


def measure(
    data: Stretches,
    training: Training,
    network: Weights,
    result: Forecast,
    stress: Stress | Unavailable | None,
    cut_short: list[str],
) -> dict[str, Any]:
    """The contents of `metrics.json`."""
    is_linear = bool(training.identified and training.identified.identification == "linear")
    forecasts = forecast_errors(data, network, result)
    runs = free_run_errors(data, network, result, is_linear)
    complaints = _complaints(result, forecasts)
    doubts = complaints[1:] + _doubts_of_the_test(data, network, runs, is_linear) + _doubts_of_the_record(data, network)
    verdict = outcome(stress, next(iter(result.failures), None), next(iter(complaints), None), doubts, cut_short)
    facts = network_facts(training, network)
    return with_trust(flatten(verdict, facts, training.identified, forecasts, runs, stress_errors(stress)))
