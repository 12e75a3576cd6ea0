"""Noise in membranes and in the system, bounded rates, and circuits that hold or decide, against closed forms."""

import json

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx

import rnnsynth
from benchmarks.tasks import agreement, context_task, drift, integrator
from rnnsynth.analysis.firing import highest_rates, interval_variation
from rnnsynth.compiled.loader import NotCompiled
from rnnsynth.exporters.brian import import_brian2
from rnnsynth.neurons import Neuron
from rnnsynth.solvers import spiking
from rnnsynth.solvers.flow import Spikes
from rnnsynth.solvers.spiking import Circuit, SpikingState

pytestmark = pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning", "ignore:.* deprecated")
RNG = np.random.default_rng
NOISY_NEURON = Neuron(0.02, 0.002, 1, membrane_noise=0.3)


def run_alone(currents, times, neuron=NOISY_NEURON):
    """Run unconnected neurons under constant currents. Return their state and their spikes."""
    m = len(currents)
    circuit = Circuit(
        np.zeros((1, m)), np.zeros((m, 1)), currents, np.empty((m, 0)), np.empty((1, 0)), np.zeros(1), 0.1, neuron
    )
    trial = SpikingState(circuit, [0], RNG(0))
    _, spikes = trial.run(np.array(times), lambda t: np.empty((len(t), 0)))
    return trial, spikes


def test_membrane_noise_is_the_deviation_of_a_free_potential():
    trial, spikes = run_alone(np.full(5000, -3.0), [0, 0.2])
    assert (spikes.times < 0.02).all()  # a few start near the threshold
    assert (trial.v.mean(), trial.v.std()) == (pytest.approx(-3, abs=0.02), pytest.approx(0.3, rel=0.03))


@pytest.mark.parametrize("current", [0.6, 1.0, 3.0])
def test_noisy_neurons_fire_at_siegerts_rate(current):
    spread = 0.3 * np.sqrt(2)
    integral, _ = quad(lambda u: erfcx(-u), -current / spread, (1 - current) / spread)
    rate = 1 / (0.002 + 0.02 * np.sqrt(np.pi) * integral)
    _, spikes = run_alone(np.full(1000, current), [0, 3.2])
    assert (spikes.times > 0.2).sum() / 3000 == pytest.approx(rate, rel=0.015)
    assert NOISY_NEURON.steady_rate(np.array([current, -50.0])) == pytest.approx([rate, 0], rel=1e-4)


def test_numpy_gives_the_kernels_noisy_spikes(monkeypatch):
    def fail(*_):
        raise NotCompiled

    _, compiled = run_alone(np.linspace(0.5, 3, 9), [0, 0.1])
    monkeypatch.setattr(spiking, "Kernel", fail)
    assert len(compiled.times) > 20
    np.testing.assert_allclose(run_alone(np.linspace(0.5, 3, 9), [0, 0.1])[1], compiled, atol=1e-8)


def test_the_statistics_of_known_spike_trains():
    clock = np.arange(0, 100, 0.05)
    poisson = np.cumsum(RNG(0).exponential(0.05, 20_000))
    burst = np.append(np.arange(11) / 300, 50)
    for times, variation in ((clock, 0), (poisson, 1)):
        spikes = Spikes(times, np.ones(len(times), int))
        assert interval_variation([spikes], 3) == pytest.approx(variation, abs=0.02)

    spikes = Spikes(np.concatenate([clock, burst, [1.0]]), np.repeat([0, 1, 2], [len(clock), len(burst), 1]))
    assert highest_rates(spikes, 4, 100) == pytest.approx([20, 300, 0.01, 0])
    assert interval_variation([Spikes(clock[:3], np.zeros(3, int))], 1) is None


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """dx = (u - x) dt + 0.3 dW in noisy neurons of bounded rates under Dale's law, as it comes back from its file."""
    system = rnnsynth.define_system(
        {"x": "u - x"}, inputs={"u": [-1, 1]}, noise={"x": 0.3}, initial_states=[0.5], duration=4
    )
    settings = {"time_unit": 0.2, "max_rate": 120, "membrane_noise": 0.25, "excitatory": 0.8}
    path = tmp_path_factory.mktemp("noisy") / "net.npz"
    rnnsynth.synthesize(system, recipe="spiking", hidden_units=80, time_limit=24, **settings).save(path)
    assert json.loads(str(np.load(path)["meta"]))["format_version"] == 4
    return rnnsynth.load(path)


@pytest.mark.slow
def test_the_systems_noise_reaches_a_spiking_network(noisy):
    trials = noisy.simulate([0.5], 2, inputs={"u": -0.2}, trials=400, step=0.5)
    quiet = noisy.simulate([0.5], 2, inputs={"u": -0.2}, trials=100, step=0.5, noise=False, check=False)
    ends = trials["x"][:, -1]
    assert ends.mean() == pytest.approx(-0.2 + 0.7 * np.exp(-2), abs=0.05)
    assert ends.var() - quiet["x"][:, -1].var() == pytest.approx(-0.045 * np.expm1(-4), rel=0.25)
    assert trials.error < 0.2  # against the equations with the same random numbers


@pytest.mark.slow
def test_rates_are_bounded_and_firing_is_irregular(noisy):
    runs = noisy.simulate([0.5], 5, inputs=[{"u": u} for u in (-1, 0, 1)], spikes=True, noise=False, check=False)
    counts = [np.histogram2d(run.times, run.neurons, (5, np.arange(81)))[0] for run in runs.spikes]
    assert 60 < np.max(counts) / 0.2 <= 120
    assert noisy.metrics["highest_rate"] <= 120 and noisy.metrics["interval_variation"] > 0.2
    assert "silent" in noisy.summary()


@pytest.mark.slow
def test_a_noisy_run_goes_on_with_fresh_noise_and_can_be_silenced(noisy):
    first = noisy.simulate([0.5], 1, inputs={"u": 0}, spikes=True)
    silence = [{"units": list(range(10)), "from": 1, "until": 2, "silence": True}]
    second = noisy.simulate(first, 1, inputs={"u": 0}, spikes=True, perturbations=silence)
    np.testing.assert_array_equal(second.states[0], first.states[-1])
    assert second.spikes.times.min() > 1 and second.spikes.neurons.min() >= 10
    np.testing.assert_array_equal(noisy.simulate([0.5], 1, inputs={"u": 0}).states, first.states)


@pytest.mark.slow
def test_brian2_gets_the_membrane_noise(noisy):
    brian = import_brian2()
    brian.prefs.codegen.target = "numpy"
    with pytest.warns(rnnsynth.RnnsynthWarning, match="system's noise is left out"):
        circuit = rnnsynth.to_brian2(noisy, [0.5], inputs={"u": 0.5}, duration=2)
    brian.seed(0)
    circuit.run(0.3 * brian.second)
    theirs = Spikes(np.array(circuit["spikes"].t_), np.array(circuit["spikes"].i))
    ours = noisy.simulate([0.5], 1.5, inputs={"u": 0.5}, spikes=True, noise=False).spikes
    assert len(theirs.times) == pytest.approx(len(ours.times), rel=0.1)
    assert interval_variation([theirs], 80) == pytest.approx(interval_variation([ours], 80), rel=0.3)


@pytest.mark.long
def test_an_integrator_holds_its_value_under_dales_law():
    assert drift(rnnsynth.synthesize(integrator(), recipe="spiking", excitatory=0.8, time_unit=1)) <= 0.05


@pytest.mark.long
def test_a_circuit_decides_by_its_context_under_dales_law():
    assert agreement(rnnsynth.synthesize(context_task(), recipe="spiking", excitatory=0.8, hidden_units=400)) >= 0.95


@pytest.mark.slow
def test_a_noisy_well_that_starts_at_rest_has_its_spread():
    system = rnnsynth.define_system({"x": "-2 * x"}, noise={"x": 0.5}, initial_states=[0], duration=20)
    network = rnnsynth.synthesize(system, recipe="spiking", hidden_units=40, time_limit=6)
    x = network.simulate([0], 12, trials=100, step=1, check=False)["x"][:, 2:]
    assert x.std() == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [("max_rate", 1, "at least 10"), ("membrane", 20, "20 ms is 0.02"), ("membrane_noise", 50, "about 0.2")],
)
def test_values_that_no_neuron_has_are_refused(setting, value, message):
    with pytest.raises(rnnsynth.InputError, match=f"{setting}: .*{message}"):
        rnnsynth.synthesize("van_der_pol", recipe="spiking", **{setting: value})
