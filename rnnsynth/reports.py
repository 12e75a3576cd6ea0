"""A network's metrics in plain words, as the lines that the commands print and that `summary` returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from rnnsynth.files import counted, rounded_down, rounded_up
from rnnsynth.network.weights import Weights
from rnnsynth.settings import RECIPES
from rnnsynth.summaries import Topics

Metrics = Mapping[str, Any]  # as `metrics.py` declares them
ByPredictor = Mapping[str, Mapping[str, float | None]]  # a figure for each state, of `network`, `linear`, `stay_put`

_MOST_RANGES = 6  # of a region's variables, that are listed
_HORIZON_DIGITS = 6
_OTHER_RECIPE = "For imperfect weights or float32, use --recipe robust."
_FAULT_NAMES = {
    "weights": "Faults in the weights",
    "units": "Noise in the units",
    "lesions": "Units removed",
    "bits": "Rounded to bits",
}
_PREDICTOR_NAMES = {"network": "network", "linear": "linear model", "stay_put": "staying put"}


def _error_text(error: float | None, digits: int = 2) -> str:
    return "lost" if error is None else f"{error:.{digits}g}"


def _ranges_text(limits: Mapping[str, Any]) -> str:
    ranges = [f"{name} in [{low:.4g}, {high:.4g}]" for name, (low, high) in limits.items()]
    if len(ranges) > _MOST_RANGES:
        ranges = [*ranges[:_MOST_RANGES], "..."]
    return ", ".join(ranges)


# Proofs. A bound is always rounded up, and the time for which it holds is rounded down.


def _field_proof_lines(metrics: Metrics) -> list[str]:
    if metrics["e_max_proved"] is None:
        return [f"E_max is not proved: {metrics['not_proved']}."]

    lines = [f"Proved: the field's error is at most {rounded_up(metrics['e_max_proved'])} on the whole box."]
    if metrics.get("form") == "paper":
        lines.append("That leaves out the paper form's leak q/tau and its drift, which the orbits do feel.")
    return lines


def _orbit_proof_lines(metrics: Metrics) -> list[str]:
    reason_for_stop = metrics["orbit_bound_stop"]
    if metrics["orbit_bound"] is None:
        return [f"The orbit bound is not proved: {reason_for_stop}."] if reason_for_stop else []

    bound = rounded_up(metrics["orbit_bound"])
    until = metrics["orbit_bound_until"]
    lines = [f"Proved: the orbits stay within {bound} up to t = {rounded_down(until, _HORIZON_DIGITS)}."]

    horizon = metrics["horizon_proved"]
    if 0 < horizon < until:
        tolerance = rounded_up(metrics["orbit_tolerance"])
        lines.append(f"Proved: they stay within {tolerance} up to t = {rounded_down(horizon, _HORIZON_DIGITS)}.")
    if metrics["orbit_bound_all_time"] is not None:
        lines.append(f"Proved: they stay within {rounded_up(metrics['orbit_bound_all_time'])} for all time.")
    if reason_for_stop:
        lines.append(f"The proof goes no further, as {reason_for_stop}.")
    return lines


def _dynamics_proof_lines(metrics: Metrics) -> list[str]:
    lines = []
    if metrics.get("fixed_points_proved"):
        points = counted(len(metrics["proved_fixed_points"]), "fixed point")
        distance = rounded_up(metrics["fixed_point_distance_proved"])
        lines.append(
            f"Proved: {metrics['fixed_points_proved']} of the {points} found have the network's within {distance}, "
            "of the same type."
        )

    if metrics.get("period_proved"):
        low, high = metrics["period_proved"]
        distance = rounded_up(metrics["cycle_distance_proved"])
        lines.append(
            f"Proved: the network has a stable cycle within {distance} of the system's, "
            f"with a period from {low!r} to {high!r}."
        )
    return lines


def proof_lines(metrics: Metrics) -> list[str]:
    """Return what is proved, and why the rest is not. If a proof is about a rewritten system, its line says so."""
    lines = [*_field_proof_lines(metrics), *_orbit_proof_lines(metrics), *_dynamics_proof_lines(metrics)]
    subject = metrics.get("proved_for")
    if subject:
        return [line.replace("Proved:", f"Proved for {subject}:", 1) for line in lines]
    return lines


def certificate_lines(metrics: Metrics) -> list[str]:
    """Return the result of `certify`: the sampled error, if there is one, and then the proofs."""
    lines = []
    if metrics.get("e_max") is not None:
        subject = f", for {metrics['proved_for']}" if metrics["proved_for"] else ""
        lines.append(f"The largest error found by sampling is {metrics['e_max']:.3g}{subject}.")
    return lines + proof_lines(metrics)


# Faults.


def fragility_line(fault: float, error: float | None) -> str:
    """Return what a tiny relative `fault` in the weights does. Its `error` is in radii, or None if it is not known."""
    if error is None:
        return f"Its weights cancel each other, so it tolerates only tiny faults in them. {_OTHER_RECIPE}"
    effect = f"move its orbits by {error:.2g} of their radius" if error < 1 else "lose its orbits"
    return f"Relative faults of {fault:g} in the weights {effect}. {_OTHER_RECIPE}"


def _fault_line(kind: str, curve: Mapping[str, Any]) -> str:
    entries = []
    for level, error in zip(curve["levels"], curve["median"]):
        level_text = f"{level:.0%}" if kind == "lesions" else f"{level:g}"
        entries.append(f"{level_text}: {_error_text(error)}")
    return f"  {_FAULT_NAMES[kind]:22}{', '.join(entries)}"


def stress_lines(metrics: Metrics, recipe: str | None) -> list[str]:
    """Return a table of the orbit error under each kind of fault, for a network of that recipe."""
    stress = metrics["stress"]
    whose = "the system's" if stress["against"] == "system" else "the network's own faultless"
    faultless = _error_text(metrics["stress_none"])
    in_float32 = _error_text(metrics["stress_float32"])
    lines = [
        f"RMS distance from {whose} orbits over t = {metrics['stress_horizon']:g}, in radii of the attractor:",
        f"  {'No fault':22}{faultless}; in float32 {in_float32}",
    ]
    lines += [_fault_line(kind, stress[kind]) for kind in _FAULT_NAMES]

    tolerated = metrics["tolerated_weight_noise"]
    verdict = f"It tolerates relative faults of {tolerated:.2g} in the weights, to an error of 0.1."
    is_trained_for_faults = recipe in RECIPES and RECIPES[recipe].orbit_target
    if not is_trained_for_faults:
        verdict += f" {_OTHER_RECIPE}"
    lines.append(verdict)
    return lines


# Bifurcations.


class _SpecialPointRow(NamedTuple):
    """A special point of the system, of the network, or of both."""

    system: Any  # its record, or None
    network: Any
    shift: str = ""  # between the two

    @property
    def either(self) -> Mapping[str, Any]:
        return self.system or self.network

    def line(self, has_system: bool) -> str:
        line = f"  {self.either['kind']:17}"
        for point in (self.system, self.network) if has_system else (self.network,):
            line += f"{point['value']:<16.9g}" if point else f"{'not found':16}"
        remark = "degenerate" if self.either.get("degenerate") else ""
        return f"{line}{self.shift:15}{remark}".rstrip()


def _special_point_rows(record: Mapping[str, Any]) -> list[_SpecialPointRow]:
    """Return a row for each pair of special points, and for each point without a partner, by their values."""
    pairs = record["pairs"]
    rows = []
    for pair in pairs:
        system_point = record["system"][pair["system"]]
        network_point = record["network"][pair["network"]]
        rows.append(_SpecialPointRow(system=system_point, network=network_point, shift=f"{pair['shift']:.1g}"))

    paired_in_system = {pair["system"] for pair in pairs}
    for index, point in enumerate(record["system"] or ()):
        if index not in paired_in_system:
            rows.append(_SpecialPointRow(system=point, network=None))

    paired_in_network = {pair["network"] for pair in pairs}
    for index, point in enumerate(record["network"]):
        if index not in paired_in_network:
            rows.append(_SpecialPointRow(system=None, network=point))
    return sorted(rows, key=lambda row: row.either["value"])


def bifurcation_lines(record: Mapping[str, Any]) -> list[str]:
    """Return a table of the special points in a diagram's record, and where any branches were lost."""
    low, high = record["range"]
    lines = [f"Special points along {record['parameter']}, from {low:g} to {high:g}:"]

    rows = _special_point_rows(record)
    has_system = record["system"] is not None
    if rows:
        lines.append(f"  {'':17}{'system':16}{'network':16}shift / range" if has_system else f"  {'':17}network")
        lines += [row.line(has_system) for row in rows]
    else:
        lines.append("  none was found")

    searched = {name: limits for name, limits in record.get("searched", {}).items() if None not in limits}
    if searched:
        lines.append(f"Only the network's region, a box or a tube, was searched, within {_ranges_text(searched)}.")
    for side, losses in record["lost"].items():
        lines += [f"In the {side}, {loss}." for loss in losses]
    return lines


# A network from equations.


def _region_line(metrics: Metrics) -> str:
    region = "the box" if metrics["region"] == "box" else "a tube around the orbits, within"
    return f"Fitted on {region} {_ranges_text(metrics['domain'])}."


def _spiking_line(metrics: Metrics) -> str:
    error = _error_text(metrics["spiking_error"])
    return (
        f"A unit of time is {metrics['time_unit']:g} s, and the mean firing rate is {metrics['mean_rate']:.3g} Hz. "
        f"Over one turn (t = {metrics['spiking_horizon']:g}) the error is {error} radii."
    )


def _firing_line(metrics: Metrics) -> str:
    line = (
        f"The neurons' rates spread by {metrics['rate_spread']:.3g} Hz and reach {metrics['highest_rate']:.0f} Hz, "
        f"and {metrics['silent_share']:.0%} are silent."
    )
    if metrics["interval_variation"] is None:
        return line
    return f"{line} Successive intervals vary by {metrics['interval_variation']:.0%}."


def _field_error_line(metrics: Metrics) -> str:
    return (
        f"The largest error found in the field is {metrics['e_max']:.2g} "
        f"(E_max; relative {metrics['relative_error']:.2g})."
    )


def _orbit_error_lines(metrics: Metrics) -> list[str]:
    if metrics["orbit_error"] is None:
        return []

    duration = metrics["duration"]
    lines = [f"Over t = 0 to {duration:g}, the spec's orbits are off by up to {metrics['orbit_error']:.2g}."]
    if metrics["orbits_followed"]:
        how = " in short stretches," if metrics["orbits_restarted"] else ""
        lines.append(f"They are followed{how} to {metrics['orbit_relative_error']:.2g} of each state's scale.")
    if metrics["audit_error"] is not None:
        lines.append(f"Audit against your own equations: off by {metrics['audit_error']:.2g} of a state's range.")
    if metrics["trial_error"] is not None:
        lines.append(
            f"Fresh trials from all over the region: nine in ten stay within {metrics['trial_error']:.2g} of a "
            f"state's range ({metrics['trial_count']} were run)."
        )
    if 0 < metrics["horizon_measured"] < duration:
        lines.append(f"They stay within {metrics['orbit_tolerance']:.2g} until t = {metrics['horizon_measured']:.4g}.")
    return lines


def _system_topics(metrics: Metrics) -> Topics:
    is_spiking = "mean_rate" in metrics
    fit_lines = [_region_line(metrics)]
    if is_spiking:
        fit_lines.append(_spiking_line(metrics))
    if "rate_spread" in metrics:  # which files of earlier releases lack
        fit_lines.append(_firing_line(metrics))
    elif metrics["e_max"] is not None:
        fit_lines.append(_field_error_line(metrics))
    return {
        "Fit": fit_lines,
        "Orbits": _orbit_error_lines(metrics),
        "Proofs": proof_lines(metrics),
    }


# A network from a recording.


def is_from_recording(metrics: Metrics) -> bool:
    return "valid_time" in metrics


def error_table(where: str, errors: ByPredictor) -> list[str]:
    """Return a heading, and a line for each state with the RMS error of each predictor."""
    lines = [f"RMS error {where}:"]
    for state in errors["network"]:
        entries = []
        for predictor, by_state in errors.items():
            entries.append(f"{_PREDICTOR_NAMES[predictor]} {_error_text(by_state.get(state), 3)}")
        lines.append(f"  {state}: {', '.join(entries)}")
    return lines


def _percent_text(percent: float | None) -> str:
    return "none" if percent is None else f"{percent:.4g}%"


def fit_line(fits: ByPredictor) -> str:
    """Return each state's fit in percent, beside that of any linear model."""
    entries = []
    for state, percent in fits["network"].items():
        entry = f"{state} {_percent_text(percent)}"
        if "linear" in fits:
            entry += f" (linear model {_percent_text(fits['linear'].get(state))})"
        entries.append(entry)
    return f"Fit: {', '.join(entries)}."


def _residual_line(state: str, correlations: Mapping[str, Any]) -> str:
    partners = [("itself", correlations["itself"]), *correlations["inputs"].items()]
    entries = []
    for name, correlation in partners:
        entries.append(f"{name} {correlation['largest']:.2f} (chance {correlation['limit']:.2f})")
    return f"The residual of {state} correlates with {', '.join(entries)}."


def _model_lines(metrics: Metrics) -> list[str]:
    """Return what the network's states and inputs are, and how it was found."""
    states = metrics["measured_states"]
    lines = [
        f"States: {', '.join(states)}, and {metrics['hidden_states']} hidden.",
        f"Method: {metrics['identification']}, as {metrics['identification_reason']}.",
    ]

    # The domain lists the states with their delayed copies, and then the inputs.
    copies = metrics["embedding_dimension"]
    inputs = list(metrics["domain"])[len(states) * copies :]
    if inputs:
        between_rows = "held" if metrics["inputs_held"] else "joined by lines"
        lines.append(f"Inputs: {', '.join(inputs)}, {between_rows}.")
    if metrics["embedding_delay"]:
        lines.append(f"Delay embedding: dimension {copies}, delay {metrics['embedding_delay']:.4g}.")
    return lines


def _forecast_line(metrics: Metrics) -> str:
    valid_time = f"{metrics['valid_time']:.3g}"
    if metrics["valid_time"] >= metrics["valid_time_limit"]:
        valid_time += " (all that was held out)"
    return (
        f"On held-out rows, forecasts up to {metrics['forecast_horizon']:.3g} ahead are off by "
        f"{metrics['forecast_error']:.2g} of the data's spread, and stay valid for {valid_time}."
    )


def _free_run_lines(metrics: Metrics) -> list[str]:
    errors_by_test = metrics["test_records"] or {"the test rows": metrics["free_run_rms"]}
    lines = []
    for test, errors in errors_by_test.items():
        lines += error_table(f"of a free run on {test}", errors)
    lines.append(fit_line(metrics["fit_percent"]))
    for state, correlations in metrics["residual_correlations"].items():
        lines.append(_residual_line(state, correlations))
    return lines


def _recording_lines(network: Weights) -> list[str]:
    metrics = network.metrics
    lines = []
    if metrics["forecast_error"] is not None:
        lines.append(_forecast_line(metrics))

    is_judged_by_long_run = metrics["spectrum_distance"] is not None
    if is_judged_by_long_run:
        lines += error_table("of those forecasts", metrics["forecast_rms"])
    else:
        lines += _free_run_lines(metrics)

    observer = network.recording.observer
    is_unstable = bool(observer and observer.horizon)  # so that only a short run was tried
    if metrics["stays_near_data"] and not is_unstable:
        lines.append("A long free run stays near the data.")
    return lines


# Any network.


def _dynamics_lines(metrics: Metrics) -> list[str]:
    lines = []
    for side, suffix in (("system", "_true"), ("network", "")):
        count = metrics.get(f"fixed_points{suffix}")
        if count is not None:
            attractor = metrics.get(f"attractor{suffix}")
            approaches = f" Its long-run behaviour: {attractor}." if attractor else ""
            points = metrics.get("dynamics", {}).get(side, {}).get("fixed_points", ())
            as_one = ", a line or ring counted as one" if any(point.get("dimension") for point in points) else ""
            lines.append(f"In the {side}, the search has found {counted(count, 'fixed point')}{as_one}.{approaches}")
    left_out = metrics.get("dynamics", {}).get("left_out", ())
    return lines + [f"The dynamics leave out {what_and_why}." for what_and_why in left_out]


def size_text(network: Weights) -> str:
    """Return what kind of units it has, and how many."""
    units = counted(network.hidden_units, "spiking neuron" if network.neuron else "hidden unit")
    sizes = [f"{len(members)} {name}" for name, members in network.populations.items()]
    return f"{units} ({', '.join(sizes)})" if sizes else units


def tau_text(network: Weights) -> str:
    """Return the time constant of the hidden units, or for a circuit that of each population."""
    if not network.is_circuit:
        return f"{network.tau:g}"
    return " / ".join(f"{network.unit_taus[units[0]]:g}" for units in network.populations.values())


def _unmeasured_topics(network: Weights) -> Topics:
    inputs = f" Inputs: {', '.join(network.inputs)}." if network.inputs else ""
    why = "Its weights were edited since it was measured" if network.is_edited else "It has not been measured"
    return {
        "Network": [
            f"{network.origin.name}: {size_text(network)}, tau = {tau_text(network)}.",
            f"States: {', '.join(network.states)}.{inputs}",
        ],
        "Trust": [f"{network.metrics.get('reason') or why}, so it has no figures for its errors."],
    }


def _measured_topics(network: Weights) -> Topics:
    metrics = network.metrics
    heading = (
        f"{network.origin.name}: {size_text(network)}, tau = {tau_text(network)}, largest weight "
        f"{metrics['largest_weight']:.2g} ({metrics['method']})."
    )
    rewrites = [f"Rewritten: {sentence}." for sentence in metrics.get("rewrites", ())]
    if network.coordinates.subject:
        rewrites.append("All errors but the audit's are in those terms.")

    topics: dict[str, Sequence[str]] = {}
    if metrics["status"] == "ok" and not metrics["orbits_followed"]:
        topics["Warning"] = [f"WARNING: {metrics['warnings'][0]}."]
    topics["Network"] = [heading, *rewrites]
    if is_from_recording(metrics):
        topics |= {"Model": _model_lines(metrics), "Errors": _recording_lines(network)}
    else:
        topics |= _system_topics(metrics)
    topics["Dynamics"] = _dynamics_lines(metrics)
    if "bifurcations" in metrics:
        topics["Bifurcations"] = bifurcation_lines(metrics["bifurcations"])
    if "trust" in metrics:
        topics["Trust"] = [metrics["trust"]]
    if "stress" in metrics:
        topics["Faults"] = stress_lines(metrics, network.settings.get("recipe"))
    return topics


def network_topics(network: Weights) -> Topics:
    """Return what `synthesize` prints of a network, and what its `summary` says.

    The metrics of an earlier release lack some of today's. Those that the file has are then listed as they are.
    """
    if "largest_weight" not in network.metrics:
        return _unmeasured_topics(network)
    try:
        return _measured_topics(network)
    except KeyError:
        numbers = {name: value for name, value in network.metrics.items() if isinstance(value, float)}
        listed = [f"  {name:28}{value!r}" for name, value in numbers.items()]  # whole, since some are bounds
        return {"Network": _unmeasured_topics(network)["Network"], "Metrics": ["From an earlier release:", *listed]}
