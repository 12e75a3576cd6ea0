"""The commands that work on one network. Each returns its exit status, and imports only what it needs."""

import os
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rnnsynth import reports
from rnnsynth.cli import exit_status, terminal
from rnnsynth.cli.arguments import PREDICTING, READING, SETTINGS
from rnnsynth.errors import InputError, RnnsynthError, at_place, quote, reason_for
from rnnsynth.files import plain, to_json
from rnnsynth.network import storage
from rnnsynth.simulation.network import load
from rnnsynth.summaries import as_text

if TYPE_CHECKING:
    from rnnsynth.pipeline.products import Run
    from rnnsynth.settings import Settings
    from rnnsynth.simulation.network import Network
    from rnnsynth.simulation.results import Orbits

_OPTIONS_WITH_LISTS = ("states", "inputs", "test_recordings")
_EMBEDDING_DIMENSIONS = {"auto": None, "none": 1}


# Reading the flags.


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of these flags that the user has set."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _named_values(flag: str, words: Sequence[str]) -> dict[str, str]:
    """Return the words NAME=VALUE of a flag that may be repeated, as a dict."""
    values: dict[str, str] = {}
    for word in words:
        name, equals_sign, value = word.partition("=")
        name = name.strip()
        if not equals_sign or name in values:
            raise InputError(f"{flag}: {quote(word)} cannot be used. Write NAME=VALUE, once for each name.")
        values[name] = value.strip()
    return values


def _reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the flags for reading a recording, in the form that its spec has."""
    options = _given(arguments, READING)
    for key in _OPTIONS_WITH_LISTS:
        if key in options:
            options[key] = [name.strip() for name in options[key].split(",")]

    if "embedding" in options or "delay" in options:
        dimension = options.get("embedding", "auto")
        delay = options.pop("delay", None)
        options["embedding"] = {"dimension": _EMBEDDING_DIMENSIONS.get(dimension, dimension), "delay": delay}
    return options


def _start(text: str) -> list[float]:
    """Return the numbers in a text such as 1,-2.5 or [1, −2.5]."""
    words = text.replace("−", "-").strip("[]() ").split(",")
    try:
        return [float(word) for word in words]
    except ValueError:
        raise InputError(
            f"--from: {quote(text)} cannot be used. Write a number for each state, as in 1,-2.5."
        ) from None


def _given_starts(arguments: Namespace) -> list[list[float]]:
    return [_start(text) for text in arguments.starts or ()]


def _check_output(path: str, sources: Iterable[str]) -> None:
    """Refuse before the work an output that could not be saved after it, or that would overwrite what it reads."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Give a file name.")

    if os.path.exists(path):
        if any(os.path.exists(source) and os.path.samefile(path, source) for source in sources):
            raise InputError(f"{path}: the output would overwrite an input. Choose another path.")
        return

    # Folders that are missing will be made, within the nearest that exists.
    folder = next(parent for parent in Path(path).absolute().parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written, as {folder} is not a folder open to you. Choose another path.")


def _check_figures(arguments: Namespace, file_name: str, sources: Iterable[str] = ()) -> None:
    """If figures are asked for, check their folder by one of its files."""
    if arguments.figures:
        _check_output(os.path.join(arguments.figures, file_name), sources)


def _json(metrics: Mapping[str, Any]) -> str:
    return to_json(metrics, indent=1)


# The command `synthesize`.


def _run_stages(arguments: Namespace, settings: "Settings") -> "Run":
    """Open the source, check the outputs' paths, and run the stages that the flags ask for."""
    from rnnsynth.importers.sources import open_source
    from rnnsynth.pipeline.run import run_stages
    from rnnsynth.truth.problem import Problem

    parameters = _named_values("--parameter", arguments.parameter)
    source = open_source(arguments.source, parameters, _reading_options(arguments), settings.spec_keys)

    test_files = (arguments.test_recordings or "").split(",")
    _check_output(arguments.output, [arguments.source, source.place, *test_files])
    _check_figures(arguments, "orbits.png")

    has_diagram = isinstance(source, Problem) and source.varied and not settings.spikes
    return run_stages(
        source,
        settings,
        proofs=not arguments.no_proofs,
        dynamics=bool(arguments.dynamics or (arguments.figures and isinstance(source, Problem))),
        stress=arguments.stress,
        bifurcations=bool(arguments.figures and has_diagram),
    )


def _save_figures(run: "Run", arguments: Namespace) -> None:
    from rnnsynth.pipeline.draw import save_figures

    try:
        save_figures(run, Path(arguments.figures))
    except RnnsynthError:
        raise
    except Exception as error:
        raise RnnsynthError(
            f"{reason_for(error, 'figures')}. The network is written to {arguments.output}, with its metrics."
        ) from error


def _fault_lines(run: "Run", settings: "Settings") -> list[str]:
    """Return how fragile a precise fit of equations is, unless its errors under faults were measured."""
    from rnnsynth.pipeline.stress import TINY_FAULT, error_under_tiny_fault

    metrics = run.metrics
    if "stress" in metrics:
        return []
    if settings.recipe != "precise" or metrics["status"] != "ok" or reports.is_from_recording(metrics):
        return []
    error = error_under_tiny_fault(run.source, run.network)
    return [reports.fragility_line(TINY_FAULT, error)]


def _run_lines(run: "Run", settings: "Settings", arguments: Namespace) -> list[str]:
    """Return the network's summary, and what only this command can add."""
    lines = [as_text(reports.network_topics(run.network))]
    lines += _fault_lines(run, settings)

    written = f"Wrote {arguments.output}"
    if arguments.figures:
        written += f", and figures in {arguments.figures}"
    lines.append(written)
    return lines


def _show_warnings(metrics: Mapping[str, Any]) -> None:
    for warning in metrics["warnings"]:
        terminal.warn(f"{warning}.")
    for note in metrics.get("notes", []):
        terminal.warn(f"{note}.", "note")
    if metrics["status"] == "failed":
        terminal.warn(f"{metrics['reason']}. The network is written, but has no orbit error.", "error")


def _status_of(run: "Run", settings: "Settings") -> int:
    """Return the run's exit status. To miss the default tolerance is no failure, as the user has not asked for it."""
    tolerance_is_set = settings.tolerance or getattr(run.source, "tolerance", None)
    if tolerance_is_set and run.metrics.get("tolerance_met") is False:
        return exit_status.TOLERANCE_NOT_MET
    if run.metrics["status"] == "failed":
        return exit_status.FAILED
    return exit_status.DONE


def synthesize(arguments: Namespace) -> int:
    from rnnsynth.choices import resolve_settings

    settings = resolve_settings(_given(arguments, SETTINGS))
    run = _run_stages(arguments, settings)
    storage.save(run.network, arguments.output)

    metrics = run.metrics
    if run.orbits is None:
        if arguments.json:
            terminal.tell(_json(metrics))
        raise RnnsynthError(f"{metrics['reason']}. The network is written to {arguments.output}, but is not measured.")
    if arguments.figures:
        _save_figures(run, arguments)

    if arguments.json:
        terminal.tell_result(_json(metrics))
    else:
        terminal.tell_result(*_run_lines(run, settings, arguments))
    _show_warnings(metrics)
    return _status_of(run, settings)


# The command `simulate`.


def _check_orbit_files(arguments: Namespace, sources: Sequence[str]) -> None:
    _check_figures(arguments, "run.png", sources)
    _check_output(arguments.output, sources)
    if arguments.spikes:
        _check_output(arguments.spikes, sources)
        if os.path.realpath(arguments.spikes) == os.path.realpath(arguments.output):
            raise InputError(f"--spikes: {arguments.spikes} is the orbit's file too. Choose another path.")


def _first_start_in_spec(network: "Network", arguments: Namespace) -> Any:
    """Return the spec's first start, or that of the condition that is asked for."""
    from rnnsynth.network.equations import stated_problem  # which loads SymPy

    problem = stated_problem(network, arguments.network)
    if problem is None:
        raise InputError("it has no spec to take them from, so give --from and --duration.")
    case = problem.cases[0] if arguments.condition is None else problem.condition(arguments.condition)
    return case.starts[0]


def _save_orbits(orbits: "Orbits", arguments: Namespace) -> None:
    orbits.save(arguments.output)
    if arguments.spikes:
        orbits.save_spikes(arguments.spikes)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_run_figure

        save_run_figure(orbits, Path(arguments.figures))


def simulate(arguments: Namespace) -> int:
    network = load(arguments.network)
    inputs = _named_values("--input", arguments.input)
    parameters = _named_values("--parameter", arguments.parameter)
    history = _named_values("--history", arguments.history)
    signals = [*inputs.values(), *parameters.values(), *history.values()]  # any of which may be a file
    _check_orbit_files(arguments, [arguments.network, *signals, arguments.events or ""])

    starts = _given_starts(arguments)
    with at_place(arguments.network):
        if not starts or arguments.duration is None:  # for either there must be a spec, or this raises
            start_in_spec = _first_start_in_spec(network, arguments)
            starts = starts or [start_in_spec]
        orbits = network.simulate(
            starts if len(starts) > 1 else starts[0],
            arguments.duration,
            parameters=parameters,
            condition=arguments.condition,
            check=not arguments.no_check,
            inputs=inputs,
            step=arguments.step,
            hold=arguments.hold,
            trials=arguments.trials,
            seed=arguments.seed,
            noise=not arguments.no_noise,
            spikes=bool(arguments.spikes),
            events=[] if arguments.no_events else arguments.events,
            history=history,
        )

    _save_orbits(orbits, arguments)
    if orbits.note:
        terminal.warn(orbits.note, "note")
    return exit_status.DONE


# The other commands.


def predict(arguments: Namespace) -> int:
    _check_output(arguments.output, [arguments.network, arguments.data])
    network = load(arguments.network)
    options = _given(arguments, (*PREDICTING, "hold"))
    prediction = network.predict(arguments.data, warmup=arguments.warmup, **options)
    prediction.save(arguments.output)

    terminal.tell_result(prediction.summary(), f"Wrote {arguments.output}")
    return exit_status.DONE


def certify(arguments: Namespace) -> int:
    from rnnsynth.choices import resolve_settings
    from rnnsynth.pipeline.stored import OrbitsToProve, certificate

    network = load(arguments.network)
    starts = _given_starts(arguments)
    tolerance = arguments.orbit_tolerance or network.settings.get("orbit_tolerance")
    settings = resolve_settings({"proof_time_limit": arguments.time_limit, "orbit_tolerance": tolerance})
    asked = OrbitsToProve(
        initial_states=starts or None,
        duration=arguments.duration,
        inputs=_named_values("--input", arguments.input),
        hold=bool(arguments.hold),
    )
    metrics = certificate(network, settings, asked, arguments.network)

    if arguments.json:
        terminal.tell_result(_json(metrics))
    else:
        terminal.tell_result(*reports.certificate_lines(metrics))
    return exit_status.DONE


def export(arguments: Namespace) -> int:
    from rnnsynth.exporters import formats

    _check_output(arguments.output, [arguments.network])
    options = {"step": arguments.step, "precision": arguments.precision}
    checked = formats.write_export(load(arguments.network), arguments.output, options)
    if checked:
        terminal.tell_result(checked.sentence)
    return exit_status.DONE


def stress(arguments: Namespace) -> int:
    from rnnsynth.metrics import flatten
    from rnnsynth.pipeline.stored import stored_stress

    network = load(arguments.network)
    _check_figures(arguments, "stress.png")
    result = stored_stress(network, None, arguments.seed, arguments.horizon, arguments.network)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_stress_figure

        save_stress_figure(Path(arguments.figures), network.origin, network, result)

    metrics = flatten(result.metrics)
    if arguments.json:
        terminal.tell_result(_json(metrics))
    else:
        terminal.tell_result(*reports.stress_lines(metrics, network.settings.get("recipe")))
    return exit_status.DONE


def spikes(arguments: Namespace) -> int:
    from rnnsynth.exporters.spikes import SpikeSession
    from rnnsynth.pipeline.stored import save_spikes

    network = load(arguments.network)
    inputs = _named_values("--input", arguments.input)
    _check_output(arguments.output, [arguments.network, *inputs.values()])
    session = SpikeSession(
        trials=arguments.trials,
        bin=arguments.bin,
        duration=arguments.duration,
        rate=arguments.rate,
        inputs=inputs,
        seed=arguments.seed,
    )
    save_spikes(network, arguments.output, session, arguments.network)
    return exit_status.DONE


def bifurcations(arguments: Namespace) -> int:
    from rnnsynth.pipeline.bifurcations import save_branches, stored_diagram

    network = load(arguments.network)
    if arguments.output:
        _check_output(arguments.output, [arguments.network])
    _check_figures(arguments, "bifurcations.png", [arguments.network])

    parameters = _named_values("--parameter", arguments.parameter)
    diagram = stored_diagram(network, arguments.along, parameters, arguments.network, arguments.time_limit)
    if arguments.output:
        save_branches(diagram, arguments.output)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_diagram_figure

        save_diagram_figure(Path(arguments.figures), network.origin, network, diagram)

    record = plain(diagram.to_record())
    if arguments.json:
        terminal.tell_result(_json(record))
    else:
        terminal.tell_result(*reports.bifurcation_lines(record))
    for doubt in diagram.doubts:
        terminal.warn(f"{doubt}.")
    return exit_status.DONE
