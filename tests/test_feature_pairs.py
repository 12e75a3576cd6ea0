"""Every feature with every operation. Each pair gives SciPy's answer or a closed form's, or is refused in clear words.

A new feature is one more entry of FEATURES, and a new operation one more test that takes `pair`.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import h5py
import mlflow
import numpy as np
import pytest
import scipy.io
import scipy.signal
import torch
import torchdiffeq
import torchsde
import yaml
from exported_forms import FORMS
from helpers import logged_runs, scipy_orbit, workflow

import rnnsynth

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning"),
]
T, TIMES = 3.0, np.linspace(0, 3, 31)
STEPS = np.array([0, 1, 2, 3.0]), np.array([0.5, -0.5, 0.25, 0.25])  # a sampled input
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfParameters><parameter id="x" value="0.5" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><minus/><apply><times/><ci>x</ci><ci>x</ci></apply></apply></math></rateRule></listOfRules></model></sbml>"""


def held(t):
    return STEPS[1][np.searchsorted(STEPS[0], t, "right") - 1]


def recorded_lag():
    """x' = u - x, sampled exactly under a held input."""
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 100), 4)
    x = scipy.signal.lfilter([0, -np.expm1(-0.25)], [1, -np.exp(-0.25)], u)
    return "t,u,x\n" + "".join(f"{row / 4},{a},{b}\n" for row, (a, b) in enumerate(zip(u, x)))


@dataclass(frozen=True)
class Feature:
    source: dict | tuple[str, str]  # a spec's keys, or a file's suffix and its text
    rate: Callable  # (t, states) -> rates, for SciPy
    start: tuple = (0.5,)
    settings: dict = field(default_factory=lambda: {"tolerance": 1e-5})
    inputs: dict = field(default_factory=dict)  # as `simulate` takes them
    signal: Callable | None = None  # of the input u
    accuracy: float = 2e-4
    outputs: Callable = lambda states: states  # what the output units hold
    variance: float | None = None  # of the first output at the end, with noise
    unproved: str | None = None  # why there is no bound of the orbit

    unbounded: str | None = None  # the same, for a system whose equations are known
    dose: tuple | None = None  # a time that is one of the TIMES, and what is then added to the state

    def true(self, times=TIMES, start=None):
        def follow(start, times):
            return scipy_orbit(self.rate, start, times, 1e-10, max_step=0.05)

        if not self.dose or times[-1] < self.dose[0]:
            return follow(start or self.start, times)
        early, late = times[times < self.dose[0] - 1e-9], times[times >= self.dose[0] - 1e-9]
        before = follow(start or self.start, np.append(early, self.dose[0]))
        return np.vstack([before[:-1], follow(before[-1] + self.dose[1], late)])


def spec(rate, **keys):
    return {"equations": rate if isinstance(rate, dict) else {"x": rate}, **keys}


def on_circle(states):
    return np.concatenate([np.cos(states), np.sin(states)], axis=-1)


ROBUST = {"recipe": "robust", "hidden_units": 30, "time_limit": 4}
CIRCUIT = {"populations": {"E": {"units": 24, "sign": "excitatory"}, "I": {"units": 8, "sign": "inhibitory"}}}
FEATURES = {
    "angle": Feature(spec("4 - sin(x)", angles=["x"]), lambda t, x: 4 - np.sin(x), outputs=on_circle),
    "logarithm": Feature(spec("x * (2 - x)", logarithms=["x"]), lambda t, x: x * (2 - x), outputs=np.log),
    "smoothing": Feature(spec("-0.3 * sqrt(x)", smoothing=1e-6), lambda t, x: -0.3 * np.sqrt(x)),
    "term in t": Feature(spec("sin(2 * t) * x + (t > 1)"), lambda t, x: np.sin(2 * t) * x + (t > 1)),
    "input": Feature(
        spec("u * x", inputs={"u": [-1, 1]}, signals={"u": "0.8 * cos(t)"}, domain={"x": [0, 2]}),
        lambda t, x: 0.8 * np.cos(t) * x,
        inputs={"u": "0.8 * cos(t)"},
        signal=lambda t: 0.8 * np.cos(t),
    ),
    "varied parameter": Feature(spec("-k * x", parameters={"k": 0.7}, vary={"k": [0.2, 1]}), lambda t, x: -0.7 * x),
    "dose": Feature(spec("-x^2", events=[{"at": 2, "set": {"x": "x + 1"}}]), lambda t, x: -(x**2), dose=(2, 1)),
    "set parameter": Feature(
        spec("-k * x", parameters={"k": 0.7}, events=[{"at": 1.5, "set": {"k": "-k / 2"}}]),
        lambda t, x: (-0.7 if t < 1.5 else 0.35) * x,
    ),
    # Step by step from a constant history, the delayed value is a polynomial.
    "delay": Feature(
        spec("-delay(x, 1)", history={"x": 0.5}, memory=40),
        lambda t, x: 0 * x - 0.5 * (1 - max(t - 1, 0) + max(t - 2, 0) ** 2 / 2),
        unbounded="delay",
    ),
    "held input": Feature(
        (".csv", recorded_lag()),
        lambda t, x: held(t) - x,
        settings={"time_limit": 6, "hidden_states": 0},
        inputs={"u": STEPS},
        signal=held,
        accuracy=2e-3,
        unproved="recording",
    ),
    "forcing": Feature(
        spec("-x", forcing={"equations": {"f": "-f / 2"}, "initial_state": [1], "drives": {"x": "2 * f"}}),
        lambda t, q: [2 * q[1] - q[0], -q[1] / 2],
        start=(0.5, 1),
    ),
    "noise": Feature(spec("-x", noise={"x": 0.2}), lambda t, x: -x, variance=-0.02 * np.expm1(-6)),
    "noisy logarithm": Feature(
        spec("-x / 5", noise={"x": "0.2 * x"}, logarithms=["x"]), lambda t, x: -x / 5, outputs=np.log, variance=0.12
    ),
    "tube": Feature(
        spec({"x": "-x / (1 + y^2)", "y": "-y / (2 + z)", "z": "x / (1 + y) - z"}),
        lambda t, q: [-q[0] / (1 + q[1] ** 2), -q[1] / (2 + q[2]), q[0] / (1 + q[1]) - q[2]],
        start=(0.5, 1, 0),
    ),
    "latent state": Feature(spec("-x"), lambda t, x: -x, settings=ROBUST | {"excitatory": 0.8}, accuracy=0.05),
    "robust": Feature(spec("-x"), lambda t, x: -x, settings=ROBUST, accuracy=0.05),
    "circuit": Feature(
        spec("-x"),
        lambda t, x: -x,
        settings={"recipe": "robust", "circuit": CIRCUIT, "time_limit": 6},
        accuracy=0.05,
        unbounded="circuit",
    ),
    "spiking": Feature(
        spec("-x"),
        lambda t, x: -x,
        settings={"recipe": "spiking", "hidden_units": 40, "time_limit": 6, "time_unit": 0.2},
        accuracy=0.05,
        unbounded="spikes",
    ),
    "paper": Feature(
        spec("-x", domain={"x": [-1, 1]}),
        lambda t, x: -x,
        settings={"recipe": "paper", "hidden_units": 4, "samples": 40_000},
        accuracy=0.02,
    ),
    "xppaut": Feature(
        (".ode", "x'=4-sin(x)\nx(0)=0.5\n@ total=3,fold=x\n"), lambda t, x: 4 - np.sin(x), outputs=on_circle
    ),
    "sbml": Feature(
        (".xml", SBML), lambda t, x: -(x**2), settings={"duration": T, "logarithms": ["x"]}, outputs=np.log
    ),
}
FUNCTION = Feature({}, lambda t, x: -np.sin(x), unproved="black box")  # which no file can hold


def write_source(folder, name):
    feature = FEATURES[name]
    if isinstance(feature.source, dict):
        own = list(feature.start[: len(feature.source["equations"])])
        (path := folder / f"{name}.yaml").write_text(
            yaml.dump(feature.source | {"initial_states": [own], "duration": T})
        )
        return path
    (path := folder / f"{name}{feature.source[0]}").write_text(feature.source[1])
    if path.suffix == ".csv":
        (path := folder / f"{name}.yaml").write_text(f"recordings: [{name}.csv]\ninputs: [u]\nhold: true\n")
    return path


@pytest.fixture(scope="session")
def networks(tmp_path_factory):
    """Each network as it comes back from its file, made once."""

    @functools.cache
    def network(name):
        folder = tmp_path_factory.mktemp("pairs")
        if name == "function":
            source = rnnsynth.define_system(FUNCTION.rate, states=["x"], initial_states=[0.5], duration=T)
        else:
            source = write_source(folder, name)
        made = rnnsynth.synthesize(source, proofs=False, **FEATURES.get(name, FUNCTION).settings)
        made.save(folder / "net.npz")
        assert (loaded := rnnsynth.load(folder / "net.npz")).metrics == made.metrics
        return loaded

    return network


@pytest.fixture(scope="module", params=[*FEATURES, "function"])
def pair(request, networks):
    return FEATURES.get(request.param, FUNCTION), networks(request.param)


def test_simulate_after_saving_and_loading(pair):
    feature, network = pair
    orbit = network.simulate(feature.start, T, step=0.1, inputs=feature.inputs, noise=False)
    np.testing.assert_allclose(orbit.states, feature.true(), atol=feature.accuracy)
    assert (network.latent is not None) == bool({"excitatory", "circuit"} & feature.settings.keys())
    assert len(feature.start) < 3 or network.metrics["region"] == "tube"
    if feature.variance:
        ends = network.simulate(feature.start, T, step=T, trials=3000).states[:, -1]
        assert feature.outputs(ends).var() == pytest.approx(feature.variance, rel=0.1)


def test_couple(pair, tmp_path):
    feature, network = pair
    if network.is_circuit or network.neuron:
        with pytest.raises(rnnsynth.InputError, match="circuit|spikes"):
            rnnsynth.couple({"a": network, "b": network}, {})
        return
    rnnsynth.couple({"a": network, "b": network}, {}).save(tmp_path / "net.npz")
    both, inputs = (
        rnnsynth.load(tmp_path / "net.npz"),
        {f"{label}_u": u for label in "ab" for u in feature.inputs.values()},
    )
    orbit = both.simulate(2 * feature.start, T, step=0.1, inputs=inputs, noise=False)
    assert both.states == tuple(f"{label}_{state}" for label in "ab" for state in network.states)
    np.testing.assert_allclose(orbit.states, np.tile(feature.true(), 2), atol=feature.accuracy)
    assert both.region.kind == network.region.kind
    if feature.variance:
        ends = feature.outputs(both.simulate(2 * feature.start, T, step=T, trials=3000).states[:, -1])
        np.testing.assert_allclose(np.cov(ends.T) / feature.variance, np.eye(2), atol=0.1)
    if feature.signal:  # a spec's signal is remembered, and a recording's input is held
        rnnsynth.spikes(
            both, tmp_path / "s.h5", trials=2, bin=0.1, duration=T, inputs=inputs if feature.unproved else {}
        )
        with h5py.File(tmp_path / "s.h5") as file:
            np.testing.assert_allclose(file["train_ext_input"][0, :, 1], feature.signal(file["t"][()]), atol=1e-6)


def test_certify(pair):
    feature, network = pair
    proof = rnnsynth.certify(network, time_limit=3)
    if why := feature.unproved or feature.unbounded:
        assert proof["orbit_bound"] is None and why in proof["not_proved"]
        return
    if feature.dose:
        assert 1.9 < proof["orbit_bound_until"] < 2 and "event" in proof["orbit_bound_stop"]
    times = TIMES[proof["orbit_bound_until"] >= TIMES]
    found = network.simulate(feature.start, times[-1], step=0.1, inputs=feature.inputs, noise=False).states
    error = np.linalg.norm(feature.outputs(found) - feature.outputs(feature.true(times)), axis=1).max()
    assert error - 1e-7 <= proof["orbit_bound"] < 20 * feature.accuracy
    changed = network.outputs != network.states or feature.variance or "smoothing" in feature.source
    assert bool(proof["proved_for"]) == bool(changed)


def test_stress(pair):
    feature, network = pair
    found = rnnsynth.stress(network, horizon=1)
    assert found["stress"]["against"] == ("itself" if feature.unproved else "system")
    assert found["stress_none"] * found["stress_radius"] < feature.accuracy
    fault = "stress_lesions_5pc" if network.neuron else "stress_weights_10pc"  # spikes are as noisy as the latter
    assert found[fault] is None or found[fault] > found["stress_none"]


def test_predict(pair):
    feature, network = pair
    times = np.linspace(0, T, 301) if feature.inputs and not feature.unproved else np.arange(4.0)
    table = dict(zip(network.states, feature.true(times).T)) | {"t": times}
    table |= {name: each.default + 0 * times for name, each in network.coordinates.varied.items()}
    found = network.predict(table | ({"u": feature.signal(times)} if feature.signal else {}), warmup=1)
    np.testing.assert_allclose(found.states, feature.true(times), atol=feature.accuracy)


def test_spikes(pair, tmp_path):
    feature, network = pair
    trials = 1000 if feature.variance else 3
    rnnsynth.spikes(
        network, tmp_path / "s.h5", trials=trials, bin=0.02 if trials < 9 else 0.1, duration=T, inputs=feature.inputs
    )
    with h5py.File(tmp_path / "s.h5") as file:
        times, states = file["t"][()], file["train_states"][()]
        if feature.signal:
            np.testing.assert_allclose(file["train_ext_input"][0, :, 0], feature.signal(times), atol=1e-6)
    if feature.variance:
        assert feature.outputs(states[:, -1]).var() == pytest.approx(feature.variance, rel=0.15)
    else:  # a trial starts anywhere along the spec's orbit, and may then leave the region
        np.testing.assert_allclose(states[0, :3], feature.true(times[:3], list(states[0, 0])), atol=feature.accuracy)


def inputs_at(feature, dense, t):
    """Those that the user supplies, and then the terms in t, whose names are their own formulas."""
    k = (
        dense["event_inputs"].item()
        if dense.get("event_inputs", TIMES).size == 1 and t >= dense["event_times"].item()
        else 0.7
    )
    known = {"t": t, "k": k, "sin": np.sin, "heaviside": lambda x: x >= 0, "where": np.where}
    names = [str(np.squeeze(name).item()) for name in dense["inputs"].ravel()]
    return np.array([feature.signal(t) if name == "u" else eval(name, known) for name in names], dtype=float)


def spiking_outputs(dense, start, steps=30_000):
    """Return the first output at the TIMES, by Euler's method on the equations of docs/reference/files.md."""
    h = T / steps
    s = dense["init_matrix"] @ start + dense["init_offset"].ravel()
    v = np.random.default_rng(0).random(len(s) - 1)
    dead_until = np.zeros(len(v))
    outputs = []
    for step in range(steps + 1):
        outputs.append(s[:1])
        v += h * (s[1:] - v) / dense["tau_m"].item() * (step * h >= dead_until)
        fires = v > 1
        v[fires] = 0
        dead_until[fires] = step * h + dense["tau_ref"].item()
        s = s + h * (dense["bias"].ravel() - s / dense["tau"].item()) + dense["W"][:, 1:] @ fires
    return outputs[:: steps // 30]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_export(pair, tmp_path, suffix):
    feature, network = pair
    with warnings.catch_warnings(action="error"):
        rnnsynth.export(network, path := tmp_path / f"dense{suffix}")
    dense = dict(np.load(path)) if suffix == ".npz" else scipy.io.loadmat(path)
    if network.neuron:
        np.testing.assert_allclose(spiking_outputs(dense, feature.start), feature.true(), atol=feature.accuracy)
        return
    sigma = {"tanh": np.tanh, "softplus": lambda x: np.logaddexp(0, x)}[dense["activation"].item()]

    def rate(t, s):
        u = inputs_at(feature, dense, t)
        drive = dense["W"] @ sigma(s + dense["W_in"] @ u) + dense["K"] @ s + dense["W_add"] @ u
        return drive + dense["bias"].ravel() - s / dense["tau"].ravel()

    true = feature.outputs(feature.true())
    units = scipy_orbit(rate, dense["init_matrix"] @ true[0] + dense["init_offset"].ravel(), TIMES, 1e-9, max_step=0.1)
    if feature.dose:
        row = int(np.abs(TIMES - dense["event_times"].item()).argmin())
        jump = dense["event_matrix"].item() * units[row, 0] + dense["event_offset"].item()
        units[row:] = scipy_orbit(rate, units[row] + dense["event_lift"].ravel() * jump, TIMES[row:], 1e-9)
    np.testing.assert_allclose(units[:, : true.shape[1]], true, atol=feature.accuracy)
    if feature.variance:
        np.testing.assert_allclose(dense["G"], 0.2 * dense["init_matrix"])
        np.testing.assert_allclose(
            dense["noise_drift"].ravel(), -0.02 * (feature.outputs is np.log) * dense["init_matrix"].ravel()
        )


@pytest.mark.parametrize("form", FORMS)
def test_an_export_in_steps(pair, tmp_path, form):
    feature, network = pair
    if network.neuron or feature.variance or network.coordinates.events:
        with pytest.raises(rnnsynth.InputError, match="cannot hold (spikes|the system's noise|the system's events)"):
            FORMS[form](network, tmp_path, feature.start, np.empty((1, 0)), step=0.02)
        return

    names = {"inputs": np.array(network.inputs)}
    inputs = np.array([inputs_at(feature, names, t) for t in 0.02 * (np.arange(150) + 0.5)])
    found = FORMS[form](network, tmp_path, feature.start, inputs, step=0.02)[4::5]
    true = feature.true()[1:]
    if form == "CasADi":
        true = feature.outputs(true)
    if form == "ONNX" and feature.outputs is on_circle:  # which has no memory of whole turns
        true = np.arctan2(np.sin(true), np.cos(true))
    np.testing.assert_allclose(found, true, atol=feature.accuracy)


def test_to_torch(pair):
    feature, network = pair
    if network.neuron:
        with pytest.raises(rnnsynth.InputError, match="spikes"):
            rnnsynth.to_torch(network)
        return
    module = rnnsynth.to_torch(network, feature.signal and (lambda t: feature.signal(float(t))))
    start = module.initial_state(torch.tensor(feature.start))
    with torch.no_grad():
        units = torchdiffeq.odeint(module, start, torch.tensor(TIMES), rtol=1e-8, atol=1e-9)
        for time in module.event_times(T):
            row = int(np.abs(TIMES - time).argmin())
            after = module.after_events(time, units[row])
            units[row:] = torchdiffeq.odeint(module, after, torch.tensor(TIMES[row:]), rtol=1e-8, atol=1e-9)
        found = module.outputs(units).numpy()
        np.testing.assert_allclose(feature.outputs(found), feature.outputs(feature.true()), atol=feature.accuracy)
        if feature.variance:
            paths = torchsde.BrownianInterval(0, T, (3000, 1), dtype=torch.float64, entropy=0)
            ends = torchsde.sdeint(module, start.expand(3000, -1), [0, T], paths, "euler", dt=0.02)[-1, :, 0]
            mean = feature.outputs(feature.true()[-1]).item() - 0.06 * (feature.outputs is np.log)
            assert (ends.mean(), ends.var() / feature.variance) == (
                pytest.approx(mean, abs=0.02),
                pytest.approx(1, abs=0.1),
            )


def test_noise_that_no_matrix_holds_is_kept_by_torch_and_warned_of_by_export(tmp_path):
    system = rnnsynth.define_system({"x": "-x"}, noise={"x": "sqrt(x) * (t > 1)"}, initial_states=[4], duration=2)
    network = rnnsynth.synthesize(system, proofs=False)
    with pytest.warns(rnnsynth.RnnsynthWarning, match="noise depends on the state"):
        rnnsynth.export(network, tmp_path / "dense.npz")
    module = rnnsynth.to_torch(network)
    units = module.initial_state(torch.tensor([[4.0], [-1.0]]))
    assert not module.g(0.5, units).any() and module.g(1.5, units)[:, 0, 0].tolist() == pytest.approx([2, 0])


def test_the_workflow_and_the_mlflow_model(tmp_path):
    """tests/runs/ has the workflow on the other recipes, and tests/importers/ on SBML."""
    names = [
        name for name, each in FEATURES.items() if each.settings.keys() <= {"tolerance", "time_limit", "hidden_states"}
    ]
    files = [write_source(tmp_path, name).name for name in names]
    (tmp_path / "all.yaml").write_text(
        f"systems: {files}\nsettings: {{time_limit: 10}}\nproofs: false\nfigures: false\n"
    )
    workflow(tmp_path, "sweep=all.yaml")
    client, runs = logged_runs(tmp_path)
    mlflow.set_tracking_uri(client.tracking_uri)
    assert sorted(run.data.params["system"] for run in runs) == sorted(names)
    (tmp_path / "u.csv").write_text("t,u\n" + "".join(f"{t},{u}\n" for t, u in zip(*STEPS)))
    for run in runs:
        feature = FEATURES[run.data.params["system"]]
        inputs = [f"u={u if isinstance(u, str) else tmp_path / 'u.csv'}" for u in feature.inputs.values()]
        model = mlflow.pyfunc.load_model(f"runs:/{run.info.run_id}/network")
        starts = np.tile(feature.start, (2000 if feature.variance else 1, 1))
        found = (
            model.predict(starts, params={"duration": T, "step": T, "inputs": inputs})
            .query("t > 0")
            .to_numpy()[:, 1:-1]
        )
        if feature.variance:
            assert feature.outputs(found).var() == pytest.approx(feature.variance, rel=0.1)
        else:
            np.testing.assert_allclose(found[0], feature.true()[-1], atol=feature.accuracy)
        assert feature.unproved or (run.data.metrics["orbits_followed"] and run.data.metrics["audit_error"] < 1e-3)
        if feature.dose:
            other = model.predict(starts, params={"duration": T, "events": '[{"at": 0, "set": {"x": 1}}]'})
            assert other["x"].iloc[-1] == pytest.approx(1 / (1 + T), abs=feature.accuracy)
        if feature.unbounded:
            other = model.predict(starts, params={"duration": 0.5, "history": ["x=0.5 + t / 2"]})
            assert other["x"].iloc[-1] == pytest.approx(0.4375, abs=feature.accuracy)
