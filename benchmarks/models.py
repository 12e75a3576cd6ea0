"""Published models: the SBML Test Suite's plain ODEs, and BioModels against libroadrunner.

RNNSYNTH_DATA names a folder. In it, `sbml_cases/` has a subfolder for each case, and `biomodels/` has the models as
BIOMD*.xml with `durations.csv`.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rnnsynth
from benchmarks.common import Row, timed
from rnnsynth.expressions.compiler import compile_program
from rnnsynth.expressions.scope import Scope
from rnnsynth.fitted.lowering import plain_system
from rnnsynth.fitted.system import default_drive
from rnnsynth.importers.sbml_model import SbmlTranslation
from rnnsynth.truth.experiment import Experiment


def reported(path: Path, system: rnnsynth.System, wanted: dict[str, str], points: np.ndarray) -> np.ndarray:
    """Any ids as `amount`, `concentration` or `value`, at rows of the states, the named inputs and t."""
    import libsbml

    document = libsbml.readSBMLFromFile(str(path))
    found, texts = SbmlTranslation(document.getModel()), []
    for key, kind in wanted.items():
        text, species = found.value(key, False), document.getModel().getSpecies(key)
        if species and (kind == "amount") == bool(found.volume(key)) and kind != "value":
            text += f" {'*' if kind == 'amount' else '/'} {found.value(species.getCompartment(), False)}"
        texts.append(text)
    scope = Scope(variables := [*system.states, *system.named, "t"])
    for key, text in (found.parameters | found.definitions).items():
        if key not in variables:
            scope.define("model", key, text)
    return compile_program([scope.expression("output", text) for text in texts], scope.symbols)(points)


def agrees(folder: Path, by_network: bool) -> bool:
    """The equations as they are read, or a network made from them, against the published results."""
    settings = dict(line.partition(":")[::2] for line in (folder / "settings.txt").read_text().splitlines())
    listed = {key: settings[key].replace(",", " ").split() for key in ("variables", "amount", "concentration")}
    kinds = {
        key: next((kind for kind in ("amount", "concentration") if key in listed[kind]), "value")
        for key in listed["variables"]
    }
    expected = pd.read_csv(folder / "results.csv").to_numpy(dtype=float)
    times, system = expected[:, 0], rnnsynth.load_system(folder / "model.xml", duration=expected[-1, 0])
    scale = np.maximum(np.abs(system.initial_states[0]), float(settings["absolute"]))
    if by_network:
        network = rnnsynth.synthesize(system, proofs=False)
        states = network.simulate(system.initial_states[0], times[-1], step=times[1]).states
    else:
        experiment = Experiment(system, system.cases[0].treatment, times[-1])
        states = experiment.orbits(system.initial_states, times, scale, 1e-11).states[0]
    inputs = default_drive(plain_system(system))(times)[:, : len(system.named)]
    ours = reported(folder / "model.xml", system, kinds, np.column_stack([states, inputs, times]))
    return bool(np.allclose(ours, expected[:, 1:], float(settings["relative"]), float(settings["absolute"])))


def suite(folder: Path, by_network: bool) -> tuple[str, dict[str, list[str]]]:
    """A summary, and the cases by their outcome."""
    found: dict[str, list[str]] = {"agree": [], "differ": [], "refused": []}
    for case in sorted(path.parent for path in folder.glob("*/model.xml")):
        try:
            found["agree" if agrees(case, by_network) else "differ"].append(case.name)
        except rnnsynth.InputError as error:
            found["refused"].append(case.name)
            print(error, file=sys.stderr)
    return " ".join([", ".join(f"{len(cases)} {key}" for key, cases in found.items()), *found["differ"]]), found


def _across_events(peer: Any, system: rnnsynth.System, selected: list[str]) -> np.ndarray:
    """The peer sees a trigger such as time == 2 only if a step ends on that time,
    so it gets a row at each whole one."""
    times = np.linspace(0, system.duration, 1001)
    if not any(" == " in (event.get("when") or "") for event in system.spec.get("events", ())):
        return np.array(peer.simulate(0, system.duration, len(times), selected))
    rows = np.union1d(times.round(9), np.arange(np.floor(system.duration) + 1))
    return np.array(peer.simulate(times=rows.tolist(), selections=selected))[np.searchsorted(rows, times.round(9))]


def followed(path: Path, duration: float) -> tuple[float, bool, float]:
    """The largest error over a state's range, `orbits_followed`, and the seconds."""
    import roadrunner

    system = rnnsynth.load_system(path, duration=duration)
    network, seconds = timed(lambda: rnnsynth.synthesize(system))
    peer = roadrunner.RoadRunner(str(path))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-16
    peer.integrator.maximum_num_steps = 1_000_000
    diluted = {key for key in peer.model.getFloatingSpeciesIds() if not peer.getHasOnlySubstanceUnits(key)}
    selected = [f"[{key}]" if key in diluted else key for key in system.states]
    # A first run shows how small the smallest state is, which the peer's absolute tolerance must respect.
    sizes = np.abs(_across_events(peer, system, selected)).max(axis=0)
    peer.integrator.absolute_tolerance = min(1e-16, 1e-10 * sizes[sizes > 0].min())
    peer.resetAll()
    true, rows = _across_events(peer, system, selected), slice(None)
    if system.events:  # at an event itself the peer gives the values before it
        events = default_drive(plain_system(system)).switches(0, duration)
        rows = np.abs(np.linspace(0, duration, 1001)[:, None] - events).min(axis=1) > 1e-9 * duration
    scale = np.where(np.ptp(true, axis=0) > 1e-9 * np.abs(true).max(axis=0), np.ptp(true, axis=0), np.abs(true[0]) + 1)
    try:
        error = float(
            (np.abs(network.simulate(system.initial_states[0], duration, step=duration / 1000).states - true) / scale)[
                rows
            ].max()
        )
    except rnnsynth.IntegrationError:
        error = np.inf
    print(
        path.stem, network, f"{error:.1e}", network.metrics["warnings"], f"{seconds:.0f} s", file=sys.stderr, flush=True
    )
    return error, network.metrics["orbits_followed"], seconds


def biomodels(folder: Path, least: int) -> Row:
    listed = pd.read_csv(folder / "durations.csv").itertuples(index=False)
    errors, claimed, seconds = np.transpose([followed(folder / f"{name}.xml", float(span)) for name, span in listed])
    good, wrong = int((errors <= 1e-3).sum()), int(((errors > 1e-3) & (claimed == 1)).sum())
    flagged = f"{int((claimed == 0).sum())} flagged, {wrong} miss(es) unreported"
    result = f"{good} of {len(errors)}; {flagged}; median {np.median(seconds):.0f} s"
    met = good >= least and not wrong and np.median(seconds) < 30
    return Row("BioModels within 1e-3 of each range", result, f"{least}; 0; 30 s", met)


def run() -> Iterator[Row]:
    if not (folder := os.environ.get("RNNSYNTH_DATA")):
        yield Row("Published models", "not run: set RNNSYNTH_DATA to their folder")
        return
    result, found = suite(Path(folder, "sbml_cases"), by_network=False)
    met = not found["differ"] and len(found["refused"]) < 0.03 * len(found["agree"])
    yield Row("SBML Test Suite", result, "none differ, 3% refused", met)
    yield biomodels(Path(folder, "biomodels"), 35)
