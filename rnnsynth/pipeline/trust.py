"""One plain sentence on how far to trust a run, from its metrics."""

from collections.abc import Mapping
from typing import Any

from rnnsynth.files import short_number

Metrics = Mapping[str, Any]


def _first_complaint(metrics: Metrics) -> str:
    """Return why the orbits are not followed, without the advice that comes after it."""
    return metrics["warnings"][0].partition(": ")[2].partition(". ")[0]


def _of_a_recording(metrics: Metrics) -> str:
    if not metrics["orbits_followed"]:
        return f"Do not rely on it: {_first_complaint(metrics)}"
    error = short_number(metrics["forecast_error"])
    ahead = short_number(metrics["forecast_horizon"], 3)
    sentence = f"On held-out rows, its forecasts up to {ahead} ahead are off by {error} of the data's spread"
    if not metrics["beats_baselines"]:
        rivals = "staying put" if metrics["identification"] == "linear" else "both a linear model and staying put"
        return f"{sentence}, which does not beat {rivals}"
    return sentence


def _on_trials(metrics: Metrics) -> str:
    if metrics["trial_error"] is None:
        return "nothing is known of other starts and inputs"
    return f"nine in ten fresh trials stay within {short_number(metrics['trial_error'])} of a state's range"


def _of_lost_orbits(metrics: Metrics) -> str:
    kind = metrics.get("attractor")
    if kind and kind == metrics["attractor_true"]:
        return f"Trust it for the kind of motion ({kind}), and not for single orbits, which it does not follow closely"
    return f"Do not rely on it: on the spec's own orbits, {_first_complaint(metrics)}"


def _of_equations(metrics: Metrics) -> str:
    if not metrics["orbits_followed"]:
        return _of_lost_orbits(metrics)
    error = short_number(metrics["orbit_relative_error"])
    if not metrics["orbits_restarted"]:
        return f"It follows the spec's orbits to {error} of a state's range, and {_on_trials(metrics)}"
    sentence = f"It follows short stretches of the spec's orbits to {error} of a state's range"
    if metrics["horizon_measured"] >= metrics["duration"]:
        return f"{sentence}, and {_on_trials(metrics)}"
    cause = "chaos" if metrics.get("attractor_true") == "chaos" else "chaos or a drift of phase"
    horizon = short_number(metrics["horizon_measured"], 3)
    return f"{sentence}, and {_on_trials(metrics)}; whole orbits part after t = {horizon}, as {cause} adds errors up"


def trust_sentence(metrics: Metrics) -> str:
    if metrics["status"] == "failed":
        sentence = "Do not use it: the run has failed"
    elif "valid_time" in metrics:
        sentence = _of_a_recording(metrics)
    else:
        sentence = _of_equations(metrics)
    if metrics["cut_short"]:
        return f"{sentence}; but the clock cut {' and '.join(metrics['cut_short'])} short."
    return f"{sentence}."
