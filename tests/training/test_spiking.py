"""Spiking networks, against closed forms, SciPy's orbits, Brian2 and NIR's equations."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import h5py
import nir
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import logged_runs, scipy_orbit, van_der_pol, workflow

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.exporters.brian import import_brian2
from rnnsynth.neurons import Neuron
from rnnsynth.solvers import spiking
from rnnsynth.solvers.spiking import Circuit, SpikingState
from rnnsynth.systems.regions import random_stream
from rnnsynth.training.spiking.encoders import SmoothModel

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning", "ignore:.* deprecated")  # within Brian2
RNG = np.random.default_rng
UNIT = 0.15  # seconds in one unit of time
TIMES = np.linspace(0, 7, 71)
STARTS = scipy_orbit(van_der_pol, [2, 0], np.linspace(0, 6.6, 60))
TRUE = np.array([scipy_orbit(van_der_pol, start, TIMES) for start in STARTS])
QUICK = {"recipe": "spiking", "time_limit": 25}


def error(orbits):
    """Return the RMS distance from the true orbits in radii, as the median over the starts."""
    rms_distances = np.sqrt(((orbits - TRUE) ** 2).sum(axis=2).mean(axis=1))
    return np.median(rms_distances) / np.linalg.norm(STARTS.std(axis=0))


def no_inputs(times):
    return np.empty((len(times), 0))


def test_a_constant_current_fires_at_the_closed_forms_intervals():
    currents = np.array([0.99, 1.01, 2, 50])
    empty = np.empty((4, 0))
    circuit = Circuit(np.eye(4), np.zeros((4, 4)), currents, empty, empty, np.zeros(4), 0.1, Neuron(0.02, 0.002, 1))
    omega, spikes = SpikingState(circuit, np.zeros(4), RNG(0)).run(np.array([0, 1.0]), no_inputs)
    assert 0 not in spikes.neurons
    for j in (1, 2, 3):
        times = spikes.times[spikes.neurons == j]
        interval = 0.002 + 0.02 * np.log(currents[j] / (currents[j] - 1))
        np.testing.assert_allclose(np.diff(times), interval, rtol=1e-8)
        assert omega[1, j] == pytest.approx(np.exp((times - 1) / 0.1).sum())


def test_numpy_gives_the_kernels_spikes(monkeypatch):
    A, B, B_in, D = (RNG(seed).normal(size=shape) for seed, shape in enumerate([(2, 9), (9, 2), (9, 1), (2, 1)]))
    circuit = Circuit(A / 50, B, np.full(9, 2.0), B_in, D, np.ones(2), 0.1, Neuron(0.02, 0, 1))

    def run():
        return SpikingState(circuit, [0.1, 0], RNG(0)).run(np.linspace(0, 0.1, 4), lambda t: np.sin(30 * t)[:, None])

    def fail(*_):
        raise NotCompiled

    compiled = run()
    monkeypatch.setattr(spiking, "Kernel", fail)
    np.testing.assert_allclose(run()[0], compiled[0], atol=1e-8)
    np.testing.assert_allclose(run()[1], compiled[1], atol=1e-8)


def test_the_encoders_gradient():
    x = np.column_stack([RNG(0).normal(size=(300, 2)), np.ones(300)])
    model = SmoothModel(
        x=x,
        lagged=0.8 * x,
        targets=x[:, :2] ** 2,
        weights=np.full((300, 1), 0.01),
        rate_shares=np.full(300, 1 / 300),
        neuron=Neuron(0.02, 0.002, 1),
        rate=40,
    )
    encoders, direction = RNG(1).normal(size=(2, 36))
    ahead, _ = model(encoders + 1e-3 * direction)
    behind, _ = model(encoders - 1e-3 * direction)
    _, gradient = model(encoders)
    assert gradient @ direction == pytest.approx((ahead - behind) / 2e-3, rel=2e-3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spiking")
    words = f"--recipe spiking --time-unit {UNIT} --time-limit 50 --figures {folder}"
    assert main(f"synthesize van_der_pol -o {folder}/net.npz {words}".split()) == 0
    assert main(f"export {folder}/net.npz -o {folder}/dense.npz".split()) == 0
    return folder


@pytest.fixture(scope="module")
def network(folder):
    return rnnsynth.load(folder / "net.npz")


@pytest.mark.slow
def test_van_der_pol_is_followed_at_the_rate(network, folder):
    orbits = network.simulate(STARTS, 7, step=0.1, spikes=True)
    metrics = network.metrics
    rate = np.mean([len(spikes.times) for spikes in orbits.spikes]) / 200 / (7 * UNIT)
    assert error(orbits.states) < 0.03
    assert metrics["orbits_followed"]
    assert 30 < rate <= 40 and metrics["mean_rate"] == pytest.approx(rate, rel=0.05)
    assert metrics["e_max"] is None and "spikes" in metrics["not_proved"]
    assert json.loads(str(np.load(folder / "net.npz")["meta"]))["format_version"] == 3
    assert (folder / "raster.png").exists() and (folder / "firing.png").exists()
    np.testing.assert_array_equal(network.simulate(STARTS[0], 7, step=0.1).states, orbits.states[0])
    assert (network.simulate(STARTS[0], 7, step=0.1, seed=1).states != orbits.states[0]).any()


@pytest.mark.slow
def test_brian2_runs_the_export_by_itself(network, folder):
    """All starts at once, as copies of the network. The code is written from docs/reference/files.md."""
    b = import_brian2()
    b.prefs.codegen.target = "numpy"
    file = np.load(folder / "dense.npz")
    assert not file["K"].any() and not file["W"][:, :2].any()
    unit = float(file["time_unit"]) * b.second
    size = len(file["W"])
    starts = STARTS[::3]
    clock = b.Clock(0.025 * b.ms)

    equations = """
        ds/dt = -s / tau + bias / unit : 1
        dv/dt = (hidden * s - v) / tau_m : 1 (unless refractory)
        bias : 1
        hidden : 1
    """
    units = b.NeuronGroup(
        len(starts) * size,
        equations,
        method="euler",
        namespace={"tau": float(file["tau"]) * unit, "tau_m": float(file["tau_m"]) * unit, "unit": unit},
        clock=clock,
        threshold="v > 1",
        reset="v = 0",
        refractory=float(file["tau_ref"]) * unit,
    )
    units.s = (starts @ file["init_matrix"].T + file["init_offset"]).ravel()
    units.v = RNG(0).random(len(units))
    units.bias = np.tile(file["bias"], len(starts))
    units.hidden = np.tile(np.arange(size) >= 2, len(starts))

    synapses = b.Synapses(units, units, "w : 1", on_pre="s_post += w", clock=clock)
    copy, post, pre = np.indices((len(starts), size, size)).reshape(3, -1)
    synapses.connect(i=copy * size + pre, j=copy * size + post)
    synapses.w = file["W"][post, pre]
    monitor = b.StateMonitor(units, "s", np.flatnonzero(units.hidden[:] == 0), dt=0.1 * unit)
    b.Network(units, synapses, monitor).run(7.01 * unit)

    theirs = monitor.s[:].reshape(-1, 2, 71).transpose(0, 2, 1)
    ours = network.simulate(starts, 7, step=0.1, trials=10).states
    their_error = np.sqrt(np.mean((theirs - TRUE[::3]) ** 2))
    our_error = np.sqrt(np.mean((ours - TRUE[::3].repeat(10, 0)) ** 2))
    assert their_error == pytest.approx(our_error, rel=0.2)


@pytest.fixture(scope="module")
def driven():
    """A network for x' = u (1 - x) - x + w, under Dale's law and without a dead time; and its signals."""
    signals = {"u": "1 + sin(t)", "w": "0.2 * cos(2 * t)"}
    system = rnnsynth.define_system(
        {"x": "u * (1 - x) - x + w"},
        inputs={"u": [0, 2], "w": [-0.3, 0.3]},
        signals=signals,
        initial_states=[0.1],
        duration=12,
    )
    network = rnnsynth.synthesize(system, **QUICK, hidden_units=60, excitatory=0.8, refractory=0, time_unit=0.3)
    return network, signals


DRIVEN = scipy_orbit(lambda t, x: (1 + np.sin(t)) * (1 - x) - x + 0.2 * np.cos(2 * t), [0.1], TIMES[:21])


@pytest.mark.slow
def test_inputs_and_dales_law(driven, tmp_path):
    network, signals = driven
    np.testing.assert_allclose(network.simulate([0.1], 2, step=0.1, inputs=signals).states, DRIVEN, atol=0.04)
    rnnsynth.export(network, tmp_path / "dense.npz")
    W = np.load(tmp_path / "dense.npz")["W"][1:, 1:]
    assert (W[:, :48] >= 0).all() and (W[:, 48:] <= 0).all()


@pytest.mark.slow
def test_the_verdict_tells_enough_neurons_from_too_few(driven):
    few = rnnsynth.synthesize("van_der_pol", **QUICK, hidden_units=4).metrics
    assert driven[0].metrics["orbits_followed"] and not few["orbits_followed"] and "more neurons" in few["warnings"][0]


@pytest.mark.slow
def test_to_brian2(driven):
    import_brian2().prefs.codegen.target = "numpy"
    circuit = rnnsynth.to_brian2(driven[0], [0.1], inputs=driven[1], duration=2)
    circuit.run(0.3 * import_brian2().second)
    orbit = np.interp(TIMES[:11], circuit["orbit"].t_ / 0.3, circuit["orbit"].s[0])
    np.testing.assert_allclose(orbit, DRIVEN[:11, 0], atol=0.04)
    assert circuit["spikes"].num_spikes > 100
    with pytest.raises(rnnsynth.InputError, match="inputs and events end at 0.6 s"):
        circuit.run(0.31 * import_brian2().second)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_brian2_compiles_a_standalone_program(driven, tmp_path):
    driven[0].save(tmp_path / "net.npz")
    code = f"""
import numpy, rnnsynth
circuit = rnnsynth.to_brian2(rnnsynth.load("net.npz"), [0.1], inputs={driven[1]}, duration=2, device="cpp_standalone")
import brian2
brian2.prefs.codegen.cpp.extra_compile_args_gcc = ["-O0", "-w"]
circuit.run(0.6 * brian2.second)
numpy.save("orbit.npy", [circuit["orbit"].t_ / 0.3, circuit["orbit"].s[0]])
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.interp(TIMES[:21], *np.load(tmp_path / "orbit.npy")), DRIVEN[:, 0], atol=0.04)


def stepped(graph, start, signals, seconds, h=1e-4):
    """Return the outputs every 1 ms, from the equations that the package `nir` documents.

    The error of a spiking orbit scatters by a tenth from one draw of the membrane potentials to the next, which hides a
    wrong weight. So this starts from the potentials that `simulate` draws, and takes the steps that the manual
    describes: each current is held for 0.1 ms, and a spike counts from its own time. Both then fire the same spikes.
    """
    nodes = graph.nodes
    n = len(start)
    cell = nodes["neurons"]
    has_synapses = "synapses" in nodes  # if not, the neurons filter their own currents
    if has_synapses:
        tau_mem = cell.tau
        current_node = "synapses"
        synapse = nodes["synapses"]
    else:
        tau_mem = cell.tau_mem
        current_node = "neurons"
        synapse = nir.LI(cell.tau_syn, cell.w_in, 0 * cell.w_in)
    filters = {"states": nodes["states"], current_node: synapse}

    first = graph.metadata["init_matrix"] @ start + graph.metadata["init_offset"]
    filtered = {"states": first[:n].copy(), current_node: first[n:].copy()}
    v = random_stream(0, "membranes 0").random(len(first) - n)
    late = 0.0  # the time from each neuron's spike in the last step to that step's end

    def into(name, known):
        """Return the sum of what reaches a node, given the outputs of the `known` ones."""
        total = 0
        for source, target in graph.edges:
            if target != name:
                continue
            if source in known:
                total += known[source]
            else:
                total += nodes[source].weight @ into(source, known) + getattr(nodes[source], "bias", 0)
        return total

    rows = []
    for step in range(round(seconds / h) + 1):
        quiet = filtered | {"input": signals((step + 0.5) * h), "neurons": 0 * v}
        if step % round(1e-3 / h) == 0:
            rows.append(into("output", quiet).copy())

        current = into("neurons", quiet) if has_synapses else filtered["neurons"]
        goal = cell.v_leak + cell.r * current
        v = goal + (v - goal) * np.exp(-(h + late) / tau_mem)
        fired = v > cell.v_threshold
        late = np.zeros(len(v))
        since_crossing = tau_mem[fired] * np.log((goal - cell.v_threshold)[fired] / (goal - v)[fired])
        late[fired] = np.fmin(since_crossing, h)
        v = np.where(fired, cell.v_reset, v)

        for name, node in filters.items():
            steady = into(name, quiet)
            decayed_spikes = fired * np.exp(-late / node.tau[0])
            pulses = into(name, quiet | {"neurons": decayed_spikes}) - steady
            rest = node.v_leak + node.r * steady
            filtered[name] = rest + (filtered[name] - rest) * np.exp(-h / node.tau) + node.r / node.tau * pulses
    return np.array(rows)


@pytest.fixture(scope="module")
def without_dead_time():
    return rnnsynth.synthesize("van_der_pol", **QUICK, hidden_units=60, refractory=0, time_unit=UNIT)


def in_norse(graph, first_states, potentials):
    norse = pytest.importorskip("norse.torch")
    from nirtorch.graph_executor import GraphExecutorState

    neurons = (norse.LIFBoxFeedForwardState(potentials),)
    return norse.from_nir(graph, dt=1e-4), GraphExecutorState({"neurons": neurons}, {"decay": first_states})


def in_snntorch(graph, first_states, potentials):
    module = pytest.importorskip("snntorch.import_nir").import_from_nir(graph)
    module.neurons.mem = potentials * module.neurons.threshold
    return module, {"decay_prev_output": first_states}


def run_back_end(back_end, path, starts, inputs):
    """Return the outputs (starts, steps, n) under the inputs (steps, k), as docs/guides/spiking.md does it."""
    graph = nir.read(path)
    first_states = torch.tensor(starts @ graph.metadata["init_matrix"].T + graph.metadata["init_offset"]).float()
    potentials = torch.tensor(RNG(0).random((len(starts), len(graph.nodes["neurons"].tau)))).float()
    module, state = back_end(graph, first_states, potentials)
    rows = []
    with torch.no_grad():
        for u in torch.tensor(inputs).float():
            outputs, state = module(u.expand(len(starts), -1), state)
            rows.append(outputs.numpy())
    return np.stack(rows, axis=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("back_end", [in_norse, in_snntorch])
def test_a_back_end_follows_the_graph_in_steps(back_end, without_dead_time, driven, tmp_path):
    rnnsynth.export(without_dead_time, tmp_path / "a.nir", step=1e-4)
    theirs = error(run_back_end(back_end, tmp_path / "a.nir", STARTS, np.zeros((10_501, 1)))[:, ::150])
    assert theirs < 2 * error(without_dead_time.simulate(STARTS, 7, step=0.1).states)
    assert nir.read(tmp_path / "a.nir").metadata["error"] == pytest.approx(theirs, rel=0.5)

    t = (np.arange(3001) + 0.5) * 1e-4 / 0.3
    rnnsynth.export(driven[0], tmp_path / "b.nir", step=1e-4)
    inputs = np.column_stack([1 + np.sin(t), 0.2 * np.cos(2 * t)])
    np.testing.assert_allclose(
        run_back_end(back_end, tmp_path / "b.nir", DRIVEN[:1], inputs)[0, ::300], DRIVEN[:11], atol=0.04
    )


@pytest.mark.slow
def test_a_step_that_spoils_the_graph_is_warned_of(without_dead_time, tmp_path):
    with pytest.warns(rnnsynth.RnnsynthWarning, match="Use a shorter step"):
        rnnsynth.export(without_dead_time, tmp_path / "a.nir", step=2e-3)


@pytest.mark.slow
def test_the_nir_graph_follows_as_well(tmp_path, driven, without_dead_time):
    network = without_dead_time
    rnnsynth.export(network, tmp_path / "a.nir")
    theirs = stepped(nir.read(tmp_path / "a.nir"), STARTS[0], lambda t: np.zeros(1), 7 * UNIT)[::15]
    np.testing.assert_allclose(theirs, network.simulate(STARTS[0], 7, step=0.1).states, rtol=0, atol=1e-6)

    def signals_in_seconds(t):
        return np.array([1 + np.sin(t / 0.3), 0.2 * np.cos(t / 0.15)])

    rnnsynth.export(driven[0], tmp_path / "b.nir")
    theirs = stepped(nir.read(tmp_path / "b.nir"), DRIVEN[0], signals_in_seconds, 0.3)[::30]
    ours = driven[0].simulate(DRIVEN[0], 1, step=0.1, inputs=driven[1]).states
    np.testing.assert_allclose(theirs, ours, rtol=0, atol=1e-6)
    np.testing.assert_allclose(theirs, DRIVEN[:11], atol=0.04)


@pytest.mark.slow
def test_the_commands_write_the_real_spikes(network, folder):
    assert main(f"simulate {folder}/net.npz -o {folder}/o.csv --spikes {folder}/s.csv --duration 5".split()) == 0
    table = pd.read_csv(folder / "s.csv")
    assert list(table) == ["t", "neuron"] and table.t.is_monotonic_increasing

    tau = network.tau
    kept = np.exp(-5 / tau)
    from_spikes = network.A[:, table.neuron] @ np.exp((table.t - 5) / tau)
    read_out = from_spikes + kept * np.array([0.5, 0]) + (1 - kept) * tau * network.c
    end = pd.read_csv(folder / "o.csv").iloc[-1]
    np.testing.assert_allclose(end[["x", "v"]], read_out, atol=1e-6)

    rnnsynth.spikes(network, folder / "s.h5", trials=5, bin=0.5, duration=5)
    with h5py.File(folder / "s.h5") as file:
        counts = file["train_encod_data"][()]
        truth = file["train_truth"][()]
    assert np.mean((counts - truth) ** 2) < 0.6 * truth.mean()  # Poisson counts would have 1


@pytest.mark.slow
def test_stress_grows_with_the_fault(driven):
    stress = rnnsynth.stress(driven[0], horizon=0.5)
    assert stress["stress_none"] < stress["stress_weights_10pc"]
    assert stress["stress_float32"] < 1.5 * stress["stress_none"]


@pytest.mark.slow
def test_what_cannot_work_is_refused_by_name(network, driven, tmp_path):
    noisy = replace(driven[0], neuron=replace(driven[0].neuron, membrane_noise=0.1))
    rates = rnnsynth.synthesize("fixed_point", proofs=False)
    for call, message in (
        (lambda: rnnsynth.to_torch(network), "to_torch needs a network of rates"),
        (lambda: rnnsynth.couple({"a": network}, {}), "couple needs a network of rates"),
        (lambda: rnnsynth.export(network, tmp_path / "a.nir"), "refractory 0"),
        (lambda: rnnsynth.export(rates, tmp_path / "a.nir"), "for spiking networks"),
        (lambda: rnnsynth.to_brian2(rates, [0, 0]), "for spiking networks"),
        (lambda: rates.simulate([0, 0], 1, spikes=True), "network of rates"),
        (lambda: replace(network, theta=network.theta + 1).simulate([2, 0], 1), "bias = theta / tau"),
        (lambda: rnnsynth.export(noisy, tmp_path / "a.nir"), "NIR has no noise"),
        (lambda: rnnsynth.export(driven[0], tmp_path / "a.nir", step=0.1), "in seconds"),
        (lambda: rnnsynth.export(driven[0], tmp_path / "a.nir", step=-1), "positive time"),
        (lambda: rnnsynth.export(network, tmp_path / "a.npz", step=1e-4), "a .npz file has none"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="spiking", membrane_noise=-1), "membrane_noise"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="robust", max_rate=100), "Use recipe spiking"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="spiking", time_unit=0.01), r"too fast.*Use time_unit 1\.\d"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="spiking", time_unit=1, tau=1), "longer than the synapse"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="spiking", rate=400), "no room"),
        (lambda: rnnsynth.synthesize("lorenz", recipe="spiking", activation="relu"), "activation: recipe spiking"),
        (lambda: rnnsynth.synthesize("lorenz", time_unit=1), "Use recipe spiking"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            call()
    assert "spikes" in rnnsynth.certify(network)["not_proved"]


@pytest.mark.slow
def test_a_missing_extra_names_itself(driven, tmp_path):
    driven[0].save(tmp_path / "net.npz")
    code = """
import sys, rnnsynth
sys.modules.update(nir=None, brian2=None)
network = rnnsynth.load("net.npz")
for call in (lambda: rnnsynth.export(network, "a.nir"), lambda: rnnsynth.to_brian2(network, [0], duration=1)):
    try: call()
    except rnnsynth.InputError as error: print(error)
"""
    said = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True).stdout
    assert "rnnsynth[nir]" in said and "rnnsynth[brian2]" in said


@pytest.mark.long
def test_the_workflow(tmp_path):
    workflow(tmp_path, "systems=limit_cycle", "recipes=spiking", "hidden_units=40", "time_limit=20")
    (run,) = logged_runs(tmp_path)[1]
    assert 30 < run.data.metrics["mean_rate"] <= 40 and run.data.metrics["spiking_error"] < 0.2
    assert next(tmp_path.glob("results/spiking/*/raster.png"))


@pytest.mark.long
@pytest.mark.parametrize(("name", "time_unit"), [("van_der_pol", 0.15), ("lorenz", 1), ("ring_attractor", 0.2)])
def test_the_benchmarks_orbits_are_followed(name, time_unit):
    assert rnnsynth.synthesize(name, recipe="spiking", rate=45, time_unit=time_unit).metrics["orbits_followed"]
