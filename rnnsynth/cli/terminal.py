"""What the commands show: a progress bar, warnings, and results in plain words."""

import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import starmap
from typing import TYPE_CHECKING, Any

from rnnsynth.files import counted, rounded_down, rounded_up
from rnnsynth.progress import logger
from rnnsynth.settings import RECIPES

if TYPE_CHECKING:
    from rnnsynth.network.weights import Weights


class _Bar(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        progress = vars(record)
        if "fraction" in progress:
            if self.bar is None:
                from tqdm import tqdm  # a tenth of a short command's time

                self.bar = tqdm(total=1, leave=False, bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}")
            self.bar.n, self.bar.desc = progress["fraction"], progress["task"]
            self.bar.set_postfix_str(progress["detail"])


_BAR = _Bar()


def _clear() -> None:
    if _BAR.bar is not None:
        _BAR.bar.close()
        _BAR.bar = None


@contextmanager
def progress_bar() -> Iterator[None]:
    if sys.stderr.isatty():
        logger.setLevel(logging.INFO)
        logger.addHandler(_BAR)
    try:
        yield
    finally:
        logger.removeHandler(_BAR)
        _clear()


def tell(*lines: str) -> None:
    _clear()
    print(*lines, sep="\n")


def warn(message: str, kind: str = "warning") -> None:
    _clear()
    print(f"{kind}: {message}", file=sys.stderr)


def _orbit_lines(metrics: Mapping[str, Any]) -> list[str]:
    if metrics["orbit_bound"] is None:
        reason = metrics["orbit_bound_stop"]
        return [f"The orbit bound is not proved: {reason}."] if reason else []
    bound, until, horizon = rounded_up(metrics["orbit_bound"]), metrics["orbit_bound_until"], metrics["horizon_proved"]
    lines = [f"Proved: the orbits stay within {bound} up to t = {rounded_down(until, 6)}."]
    if 0 < horizon < until:
        tolerance = rounded_up(metrics["orbit_tolerance"])
        lines.append(f"Proved: they stay within {tolerance} up to t = {rounded_down(horizon, 6)}.")
    if metrics["orbit_bound_all_time"] is not None:
        lines.append(f"Proved: they stay within {rounded_up(metrics['orbit_bound_all_time'])} for all time.")
    return lines + [f"The proof goes no further, as {metrics['orbit_bound_stop']}."] * bool(metrics["orbit_bound_stop"])


def _dynamics_lines(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    if metrics.get("fixed_points_proved"):
        points = counted(len(metrics["proved_fixed_points"]), "fixed point")
        lines.append(
            f"Proved: {metrics['fixed_points_proved']} of the {points} "
            f"found have the network's within {rounded_up(metrics['fixed_point_distance_proved'])}, of the same type."
        )
    if metrics.get("period_proved"):
        low, high = metrics["period_proved"]
        lines.append(
            f"Proved: the network has a stable cycle within {rounded_up(metrics['cycle_distance_proved'])} of the "
            f"system's, with a period from {low!r} to {high!r}."
        )
    return lines


def proof_lines(metrics: Mapping[str, Any]) -> list[str]:
    if metrics["e_max_proved"] is None:
        lines = [f"E_max is not proved: {metrics['not_proved']}."]
    else:
        lines = [f"Proved: the field's error is at most {rounded_up(metrics['e_max_proved'])} on the whole box."]
        if metrics.get("form") == "paper":
            lines.append("That leaves out the paper form's leak q/tau and its drift, which the orbits do feel.")
    lines += _orbit_lines(metrics) + _dynamics_lines(metrics)
    if subject := metrics.get("proved_for"):
        return [line.replace("Proved:", f"Proved for {subject}:", 1) for line in lines]
    return lines


_OTHER_RECIPE = "For imperfect weights or float32, use --recipe robust."
_FAULT_NAMES = {
    "weights": ("Faults in the weights", "{:g}"),
    "units": ("Noise in the units", "{:g}"),
    "lesions": ("Units removed", "{:.0%}"),
    "bits": ("Rounded to bits", "{:g}"),
}


def _error(value: float | None, digits: int = 2) -> str:
    return "lost" if value is None else f"{value:.{digits}g}"


def fragility_line(fault: float, error: float | None) -> str:
    if error is None:
        return f"Its weights cancel each other, so it tolerates only tiny faults in them. {_OTHER_RECIPE}"
    effect = f"move its orbits by {error:.2g} of their radius" if error < 1 else "lose its orbits"
    return f"Relative faults of {fault:g} in the weights {effect}. {_OTHER_RECIPE}"


def stress_lines(metrics: Mapping[str, Any], recipe: str | None) -> list[str]:
    whose = "the system's" if metrics["stress"]["against"] == "system" else "the network's own faultless"
    lines = [
        f"RMS distance from {whose} orbits over t = {metrics['stress_horizon']:g}, in radii of the attractor:",
        f"  {'No fault':22}{_error(metrics['stress_none'])}; in float32 {_error(metrics['stress_float32'])}",
    ]
    for kind, (name, form) in _FAULT_NAMES.items():
        pairs = zip(metrics["stress"][kind]["levels"], metrics["stress"][kind]["median"])
        lines.append(f"  {name:22}" + ", ".join(f"{form.format(level)}: {_error(error)}" for level, error in pairs))
    tolerated = (
        f"It tolerates relative faults of {metrics['tolerated_weight_noise']:.2g} in the weights, to an error of 0.1."
    )
    for_faults = recipe in RECIPES and RECIPES[recipe].orbit_target
    return [*lines, tolerated if for_faults else f"{tolerated} {_OTHER_RECIPE}"]


def bifurcation_lines(found: Mapping[str, Any]) -> list[str]:
    true, ours = found["system"], found["network"]
    rows = [(true[pair["system"]], ours[pair["network"]], f"{pair['shift']:.1g}") for pair in found["pairs"]]
    rows += [(each, None, "") for each in true if not any(each is row[0] for row in rows)]
    rows += [(None, each, "") for each in ours if not any(each is row[1] for row in rows)]
    lines = [f"Special points along {found['parameter']}, from {found['range'][0]:g} to {found['range'][1]:g}:"]
    lines.append(f"  {'':17}{'system':16}{'network':16}shift / range" if rows else "  none was found")
    for first, second, shift in sorted(rows, key=lambda row: (row[0] or row[1])["value"]):
        values = "".join(f"{each['value']:<16.9g}" if each else f"{'not found':16}" for each in (first, second))
        lines.append(f"  {(first or second)['kind']:17}{values}{shift}".rstrip())
    return lines + [f"In the {name}, {text}." for name, texts in found["lost"].items() for text in texts]


def _spiking_line(metrics: Mapping[str, Any]) -> str:
    return (
        f"A unit of time is {metrics['time_unit']:g} s, and the mean firing rate is {metrics['mean_rate']:.3g} Hz. "
        f"Over one turn (t = {metrics['spiking_horizon']:g}) the error is {_error(metrics['spiking_error'])} radii."
    )


def _system_lines(metrics: Mapping[str, Any]) -> list[str]:
    if metrics["e_max"] is None and "mean_rate" not in metrics:
        return []
    ranges = [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in metrics["domain"].items()]
    region = "the box" if metrics["region"] == "box" else "a tube around the orbits, within"
    lines = [
        f"Fitted on {region} {', '.join(ranges[:6])}{', ...' * (len(ranges) > 6)}.",
        _spiking_line(metrics)
        if "mean_rate" in metrics
        else f"The largest error found in the field is {metrics['e_max']:.2g} "
        f"(E_max; relative {metrics['relative_error']:.2g}).",
    ]
    if metrics["orbit_error"] is not None:
        lines.append(
            f"Over t = 0 to {metrics['duration']:g}, the spec's orbits are off by up to {metrics['orbit_error']:.2g}."
        )
        if metrics["orbits_followed"]:
            how = " in short stretches," * metrics["orbits_restarted"]
            lines.append(f"They are followed{how} to {metrics['orbit_relative_error']:.2g} of each state's scale.")
        if metrics["audit_error"] is not None:
            lines.append(f"Audit against your own equations: off by {metrics['audit_error']:.2g} of a state's range.")
        if metrics["trial_error"] is not None:
            lines.append(
                f"Fresh trials from all over the region: nine in ten stay within {metrics['trial_error']:.2g} of a "
                f"state's range ({metrics['trial_count']} were run)."
            )
        if metrics["horizon_measured"] < metrics["duration"]:
            lines.append(
                f"They stay within {metrics['orbit_tolerance']:.2g} until t = {metrics['horizon_measured']:.4g}."
            )
    return (
        lines + proof_lines(metrics) + (bifurcation_lines(metrics["bifurcations"]) if "bifurcations" in metrics else [])
    )


def error_table(where: str, errors: Mapping[str, Mapping[str, float | None]]) -> list[str]:
    """`errors` has a mapping from state to error for each predictor."""
    names = {"network": "network", "linear": "linear model", "stay_put": "staying put"}
    return [f"RMS error {where}:"] + [
        f"  {state}: " + ", ".join(f"{names[key]} {_error(each.get(state), 3)}" for key, each in errors.items())
        for state in errors["network"]
    ]


def fit_line(fits: Mapping[str, Mapping[str, float | None]]) -> str:
    def shown(predictor: str, state: str) -> str:
        return "none" if (fit := fits.get(predictor, {}).get(state)) is None else f"{fit:.4g}%"

    each = (
        f"{state} {shown('network', state)}" + f" (linear model {shown('linear', state)})" * ("linear" in fits)
        for state in fits["network"]
    )
    return f"Fit: {', '.join(each)}."


def _residual_line(state: str, found: Mapping[str, Any]) -> str:
    pairs = [("itself", found["itself"]), *found["inputs"].items()]
    each = (f"{name} {value['largest']:.2f} (chance {value['limit']:.2f})" for name, value in pairs)
    return f"The residual of {state} correlates with {', '.join(each)}."


def _recording_lines(metrics: Mapping[str, Any]) -> list[str]:
    inputs = list(metrics["domain"])[len(metrics["measured_states"]) * metrics["embedding_dimension"] :]
    lines = [f"States: {', '.join(metrics['measured_states'])}, and {metrics['hidden_states']} hidden."]
    lines.append(f"Method: {metrics['identification']}, as {metrics['identification_reason']}.")
    if inputs:
        lines.append(f"Inputs: {', '.join(inputs)}, {'held' if metrics['inputs_held'] else 'joined by lines'}.")
    if metrics["embedding_delay"]:
        lines.append(
            f"Delay embedding: dimension {metrics['embedding_dimension']}, delay {metrics['embedding_delay']:.4g}."
        )
    if metrics["forecast_error"] is not None:
        whole = " (all that was held out)" * (metrics["valid_time"] >= metrics["valid_time_limit"])
        lines.append(
            f"On held-out rows, forecasts up to {metrics['forecast_horizon']:.3g} ahead are off by "
            f"{metrics['forecast_error']:.2g} of the data's spread, "
            f"and stay valid for {metrics['valid_time']:.3g}{whole}."
        )
    if metrics["spectrum_distance"] is not None:
        lines += error_table("of those forecasts", metrics["forecast_rms"])
    else:
        for label, errors in (metrics["test_records"] or {"the test rows": metrics["free_run_rms"]}).items():
            lines += error_table(f"of a free run on {label}", errors)
        lines += [fit_line(metrics["fit_percent"]), *starmap(_residual_line, metrics["residual_correlations"].items())]
    return lines + ["A long free run stays near the data."] * metrics["stays_near_data"]


def summary_lines(network: "Weights") -> list[str]:
    name, metrics = network.origin.name, network.metrics
    head = (
        f"{name}: {metrics['hidden_units']} hidden units, tau = {metrics['tau']:g}, largest weight "
        f"{metrics['largest_weight']:.2g} ({metrics['method']})."
    )
    changed = [f"Rewritten: {sentence}." for sentence in metrics.get("rewrites", ())]
    changed += ["All errors but the audit's are in those terms."] * bool(network.coordinates.subject)
    details = _recording_lines(metrics) if "valid_time" in metrics else _system_lines(metrics)
    return [head, *changed, *details, metrics["trust"]]
