"""One plain sentence on how far to trust a run, from its metrics."""

from collections.abc import Mapping
from typing import Any

from rnnsynth.files import short_number

Metrics = Mapping[str, Any]


def with_trust(metrics: dict[str, Any], lost: str | None) -> dict[str, Any]:
    """Return the metrics with their sentence on trust. `lost` is why the orbits are not followed, if they are not."""
    if metrics["status"] == "failed":
        sentence = "Do not use it: the run has failed"
    elif "valid_time" in metrics:  # which only a recording has
        sentence = _of_a_recording(metrics, lost)
    elif lost:
        sentence = _of_lost_orbits(metrics, lost)
    else:
        sentence = _of_followed_orbits(metrics)

    if metrics["cut_short"]:
        sentence += f"; but the clock cut {' and '.join(metrics['cut_short'])} short"
    return metrics | {"trust": f"{sentence}."}


def _without_advice(complaint: str) -> str:
    """Return a complaint's first sentence. Any others say what may help."""
    return complaint.partition(". ")[0]


def _of_a_recording(metrics: Metrics, lost: str | None) -> str:
    if lost:
        return f"Do not rely on it: {_without_advice(lost)}"
    error = short_number(metrics["forecast_error"])
    ahead = short_number(metrics["forecast_horizon"], 3)
    sentence = f"On held-out rows, its forecasts up to {ahead} ahead are off by {error} of the data's spread"
    if not metrics["beats_baselines"]:
        rivals = "staying put" if metrics["identification"] == "linear" else "both a linear model and staying put"
        return f"{sentence}, which does not beat {rivals}"
    return sentence


def _of_lost_orbits(metrics: Metrics, lost: str) -> str:
    kind = metrics.get("attractor")
    if kind and kind == metrics["attractor_true"]:
        return f"Trust it for the kind of motion ({kind}), and not for single orbits, which it does not follow closely"
    return f"Do not rely on it: on the spec's own orbits, {_without_advice(lost)}"


def _of_followed_orbits(metrics: Metrics) -> str:
    error = short_number(metrics["orbit_relative_error"])
    trials = _on_trials(metrics)
    if not metrics["orbits_restarted"]:
        return f"It follows the spec's orbits to {error} of a state's range, and {trials}"

    sentence = f"It follows short stretches of the spec's orbits to {error} of a state's range, and {trials}"
    # A rough network may be beyond the orbits' tolerance from its first step on, which is no parting.
    if not 0 < metrics["horizon_measured"] < metrics["duration"]:
        return sentence
    cause = "chaos" if metrics.get("attractor_true") == "chaos" else "chaos, a drift of phase or a rough fit"
    horizon = short_number(metrics["horizon_measured"], 3)
    return f"{sentence}; whole orbits part after t = {horizon}, as {cause} adds errors up"


def _on_trials(metrics: Metrics) -> str:
    if metrics["trial_error"] is None:
        return "nothing is known of other starts and inputs"
    return f"nine in ten fresh trials stay within {short_number(metrics['trial_error'])} of a state's range"
