"""The commands that work on one network. Each returns its exit status."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rnnsynth.cli import terminal
from rnnsynth.cli.arguments import PREDICTING, READING, SETTINGS
from rnnsynth.errors import InputError, RnnsynthError, at_place, quote, reason_for
from rnnsynth.files import not_written, plain, to_json
from rnnsynth.network import storage
from rnnsynth.simulation.network import load

if TYPE_CHECKING:
    from rnnsynth.pipeline.products import Run
    from rnnsynth.settings import Settings
    from rnnsynth.simulation.network import Network


def _tell(*lines: str) -> None:
    """Print a result. The standard output may be a file on a full disk, or a pipe that was closed."""
    try:
        terminal.tell(*lines)
        sys.stdout.flush()
    except OSError as error:
        # Python would try the unwritten text again as it exits, and print the failure.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise not_written("the standard output", error) from None


def _given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _pairs(flag: str, words: Sequence[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, equals, value = map(str.strip, word.partition("="))
        if not equals or name in pairs:
            raise InputError(f"{flag}: {quote(word)} cannot be used. Write NAME=VALUE, once for each name.")
        pairs[name] = value
    return pairs


def _check_output(path: str, sources: Iterable[str]) -> None:
    """Refuse before the work what could not be saved after it, or would overwrite what it reads."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder. Give a file name.")
    if os.path.exists(path) and any(os.path.exists(source) and os.path.samefile(path, source) for source in sources):
        raise InputError(f"{path}: the output would overwrite an input. Choose another path.")
    folder = next(parent for parent in Path(path).absolute().parents if os.path.exists(parent))
    if not os.path.exists(path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path}: cannot be written, as {folder} is not a folder open to you. Choose another path.")


def _reading(arguments: Namespace) -> dict[str, Any]:
    options = _given(arguments, READING)
    for key in options.keys() & {"states", "inputs", "test_recordings"}:
        options[key] = [name.strip() for name in options[key].split(",")]
    if options.keys() & {"embedding", "delay"}:
        dimension = options.get("embedding", "auto")
        options["embedding"] = {
            "dimension": {"auto": None, "none": 1}.get(dimension, dimension),
            "delay": options.pop("delay", None),
        }
    return options


def _tolerance_of_faults(run: "Run", settings: "Settings") -> list[str]:
    from rnnsynth.pipeline.stress import TINY_FAULT, error_under_tiny_fault

    if "stress" in run.metrics:
        return terminal.stress_lines(run.metrics, settings.recipe)
    if settings.recipe != "precise" or run.metrics["status"] != "ok" or "valid_time" in run.metrics:
        return []
    return [terminal.fragility_line(TINY_FAULT, error_under_tiny_fault(run.source, run.network))]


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


def synthesize(arguments: Namespace) -> int:
    from rnnsynth.choices import resolve_settings
    from rnnsynth.importers.sources import open_source
    from rnnsynth.pipeline.compatible import check_dynamics
    from rnnsynth.pipeline.run import run_stages
    from rnnsynth.truth.problem import Problem

    settings = resolve_settings(_given(arguments, SETTINGS))
    source = open_source(
        arguments.source, _pairs("--parameter", arguments.parameter), _reading(arguments), settings.spec_keys
    )
    _check_output(arguments.output, [arguments.source, source.place, *(arguments.test_recordings or "").split(",")])
    if arguments.figures:
        _check_output(os.path.join(arguments.figures, "orbits.png"), [])
    check_dynamics(source, arguments.dynamics)
    run = run_stages(
        source,
        settings,
        proofs=not arguments.no_proofs,
        dynamics=bool(arguments.dynamics or arguments.figures),
        stress=arguments.stress,
        bifurcations=bool(arguments.figures and isinstance(source, Problem) and source.varied and not settings.spikes),
    )
    storage.save(run.network, arguments.output)
    metrics, written = run.metrics, f"Wrote {arguments.output}"
    if run.orbits is None:
        if arguments.json:
            terminal.tell(to_json(metrics, 1))
        raise RnnsynthError(f"{metrics['reason']}. The network is written to {arguments.output}, but is not measured.")
    if arguments.figures:
        _save_figures(run, arguments)
        written += f", and figures in {arguments.figures}"
    lost = metrics["status"] == "ok" and not metrics["orbits_followed"]
    lines = [f"WARNING: {metrics['warnings'][0]}."] if lost else []
    if not arguments.json:
        lines += [*terminal.summary_lines(run.network), *_tolerance_of_faults(run, settings), written]
    _tell(*([to_json(metrics, 1)] if arguments.json else lines))
    for kind, messages in (("warning", metrics["warnings"]), ("note", metrics.get("notes", []))):
        for message in messages:
            terminal.warn(f"{message}.", kind)
    if metrics["status"] == "failed":
        terminal.warn(f"{metrics['reason']}. The network is written, but has no orbit error.", "error")
    if metrics.get("tolerance_met") is False and (settings.tolerance or getattr(run.source, "tolerance", None)):
        return 3
    return int(metrics["status"] == "failed")


def _start(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace("−", "-").strip("[]() ").split(",")]
    except ValueError:
        raise InputError(
            f"--from: {quote(text)} cannot be used. Write a number for each state, as in 1,-2.5."
        ) from None


def _first_start(network: "Network", arguments: Namespace) -> Any:
    """The spec's, or that of the condition that is asked for."""
    from rnnsynth.network.equations import stated_problem  # which loads SymPy

    problem = stated_problem(network, arguments.network)
    if problem is None:
        raise InputError("it has no spec to take them from, so give --from and --duration.")
    case = problem.cases[0] if arguments.condition is None else problem.condition(arguments.condition)
    return case.starts[0]


def simulate(arguments: Namespace) -> int:
    network, inputs = load(arguments.network), _pairs("--input", arguments.input)
    parameters, history = _pairs("--parameter", arguments.parameter), _pairs("--history", arguments.history)
    sources = [arguments.network, *inputs.values(), *parameters.values(), *history.values(), arguments.events or ""]
    if arguments.figures:
        _check_output(os.path.join(arguments.figures, "run.png"), sources)
    _check_output(arguments.output, sources)
    if arguments.spikes:
        _check_output(arguments.spikes, sources)
        if os.path.realpath(arguments.spikes) == os.path.realpath(arguments.output):
            raise InputError(f"--spikes: {arguments.spikes} is the orbit's file too. Choose another path.")
    starts: Any = [_start(text) for text in arguments.starts or ()]
    with at_place(arguments.network):
        if not starts or arguments.duration is None:
            first = _first_start(network, arguments)
            starts = starts or [first]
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
    orbits.save(arguments.output)
    if arguments.spikes:
        orbits.save_spikes(arguments.spikes)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_run_figure

        save_run_figure(orbits, Path(arguments.figures))
    if orbits.note:
        terminal.warn(orbits.note, "note")
    return 0


def predict(arguments: Namespace) -> int:
    _check_output(arguments.output, [arguments.network, arguments.data])
    found = load(arguments.network).predict(
        arguments.data, warmup=arguments.warmup, **_given(arguments, (*PREDICTING, "hold"))
    )
    found.save(arguments.output)
    lines = terminal.error_table("after the warm-up", found.errors) if found.errors else []
    lines += [terminal.fit_line(found.fit_percent)] if found.fit_percent else []
    _tell(*lines, f"Wrote {arguments.output}")
    return 0


def certify(arguments: Namespace) -> int:
    from rnnsynth.choices import resolve_settings
    from rnnsynth.pipeline.stored import Asked, certificate

    network, starts = load(arguments.network), [_start(text) for text in arguments.starts or ()]
    tolerance = arguments.orbit_tolerance or network.settings.get("orbit_tolerance")
    settings = resolve_settings({"proof_time_limit": arguments.time_limit, "orbit_tolerance": tolerance})
    asked = Asked(starts or None, arguments.duration, _pairs("--input", arguments.input), bool(arguments.hold))
    found = certificate(network, settings, asked, arguments.network)
    subject = f", for {found['proved_for']}" if found["proved_for"] else ""
    sampled = (
        [f"The largest error found by sampling is {found['e_max']:.3g}{subject}."]
        if found.get("e_max") is not None
        else []
    )
    _tell(*([to_json(found, 1)] if arguments.json else [*sampled, *terminal.proof_lines(found)]))
    return 0


def export(arguments: Namespace) -> int:
    from rnnsynth.exporters import formats

    _check_output(arguments.output, [arguments.network])
    formats.export(load(arguments.network), arguments.output)
    return 0


def stress(arguments: Namespace) -> int:
    from rnnsynth.metrics import flatten
    from rnnsynth.pipeline.stored import stored_stress

    network = load(arguments.network)
    if arguments.figures:
        _check_output(os.path.join(arguments.figures, "stress.png"), [])
    found = stored_stress(network, None, arguments.seed, arguments.horizon, arguments.network)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_stress_figure

        save_stress_figure(Path(arguments.figures), network.origin, network, found)
    metrics = flatten(found.metrics)
    _tell(
        *([to_json(metrics, 1)] if arguments.json else terminal.stress_lines(metrics, network.settings.get("recipe")))
    )
    return 0


def spikes(arguments: Namespace) -> int:
    from rnnsynth.exporters.spikes import Session
    from rnnsynth.pipeline.stored import save_spikes

    network, inputs = load(arguments.network), _pairs("--input", arguments.input)
    _check_output(arguments.output, [arguments.network, *inputs.values()])
    session = Session(arguments.trials, arguments.bin, arguments.duration, arguments.rate, inputs, arguments.seed)
    save_spikes(network, arguments.output, session, arguments.network)
    return 0


def bifurcations(arguments: Namespace) -> int:
    from rnnsynth.pipeline.bifurcations import save_branches, stored_diagram

    network = load(arguments.network)
    for path in filter(
        None, [arguments.output, arguments.figures and os.path.join(arguments.figures, "bifurcations.png")]
    ):
        _check_output(path, [arguments.network])
    found = stored_diagram(network, arguments.along, _pairs("--parameter", arguments.parameter), arguments.network)
    if arguments.output:
        save_branches(found, arguments.output)
    if arguments.figures:
        from rnnsynth.pipeline.draw import save_diagram_figure

        save_diagram_figure(Path(arguments.figures), network.origin, network, found)
    record = plain(found.to_record())
    _tell(*([to_json(record, 1)] if arguments.json else terminal.bifurcation_lines(record)))
    return 0
