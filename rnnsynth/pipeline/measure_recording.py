"""Stage: the metrics of a network from a recording, and the doubts that they raise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rnnsynth.analysis.forecast import NEAR_FUTURE, VALID_ERROR, Forecast, Predicted, rms, runs_free
from rnnsynth.analysis.residuals import Residuals
from rnnsynth.analysis.stress import Stress
from rnnsynth.metrics import ForecastErrors, FreeRunErrors, flatten
from rnnsynth.network.weights import Weights
from rnnsynth.numerics.orbit_errors import fit_percent
from rnnsynth.pipeline.outcome import network_facts, outcome, stress_errors, with_trust
from rnnsynth.recordings.stretches import Stretches
from rnnsynth.simulation.prediction import inputs_beyond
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


def free_run_errors(data: Stretches, network: Weights, result: Forecast) -> FreeRunErrors:
    record, tests, rows = network.recording, result.tests, _horizon(data, result)

    def overall(runs: list[Predicted], rows: int | None = None) -> list[float]:
        errors = [rms(runs, name, rows) / data.spread for name in ("network", "linear", "stay_put")]
        return np.sqrt(np.mean(np.square(errors), axis=1)).tolist()

    ours, *theirs = overall(tests) if runs_free(data, bool(network.inputs)) else overall(result.forecasts, rows)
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
        beats_baselines=ours < 0.999 * min(theirs),
        measured_states=record.states,
        hidden_states=network.size - len(network.coordinates.names),
        inputs_held=record.hold,
        spectrum_distance=found.spectrum if found else None,
        distribution_distance=found.distribution if found else None,
        peak_rate_ratio=None if found is None or found.rate is None else float(np.exp(found.rate)),
    )


def doubts(
    data: Stretches, network: Weights, result: Forecast, forecasts: ForecastErrors, runs: FreeRunErrors
) -> tuple[list[str], list[str]]:
    """Those that mean that the recording is not followed, and the others."""
    rows, duration = sum(map(len, data.known)), sum(np.ptp(each[:, 0]) for each in data.known)
    mismatch, error = result.long_run and result.long_run.complaint, forecasts.forecast_error
    grave = {
        f"a free run of {result.free_duration:.4g} time units leaves the data": not result.stays_near,
        "a free run comes to rest although the recording keeps moving": not result.keeps_moving,
        mismatch or "": bool(mismatch),
        "the forecasts are poor. More rows, finer steps or more measured states may help": not error < VALID_ERROR,
    }
    others = {
        "on the test rows the network does not beat both a linear model and staying put": not runs.beats_baselines,
        "the plant hardly moves in the test rows, which flatters every error": runs.stay_put_error < _RESTING,
        f"{rows} rows over {duration / data.time_scale:.0f} time scales are too few to pin a network down or to "
        "measure its error well. Treat both as rough": rows < _FEW_ROWS
        or duration < _FEW_TIME_SCALES * data.time_scale,
    }
    tested = np.concatenate([each.rows[each.warmup :] for each in data.test])
    beyond = inputs_beyond(tested[:, 0], dict(zip(network.inputs, tested[:, 1 + data.size :].T)), runs.input_ranges)
    others |= {f"in the test rows, {text}": True for text in beyond}
    return [text for text, applies in grave.items() if applies], [text for text, applies in others.items() if applies]


def measure(
    data: Stretches,
    training: Training,
    network: Weights,
    result: Forecast,
    stress: Stress | str | None,
    cut_short: list[str],
) -> dict[str, Any]:
    """The contents of `metrics.json`."""
    forecasts, runs = forecast_errors(data, network, result), free_run_errors(data, network, result)
    grave, others = doubts(data, network, result, forecasts, runs)
    verdict = outcome(stress, next(iter(result.failures), None), next(iter(grave), None), grave[1:] + others, cut_short)
    facts = network_facts(training, network)
    return with_trust(flatten(verdict, facts, training.identified, forecasts, runs, stress_errors(stress)))
