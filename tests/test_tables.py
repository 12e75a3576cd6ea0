"""One test for each table of things that can be added. A new entry is tested without a new test."""

import re
import zipfile

import h5py
import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from helpers import DECAY, fitted, line_system, printed_network
from scipy.integrate import quad

import rnnsynth
from docs.tools.pages import blocks
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.exporters.formats import EXPORTERS
from rnnsynth.importers.sources import IMPORTERS, open_source
from rnnsynth.intervals.balls import Ball
from rnnsynth.settings import OPTIONS, RECIPES
from rnnsynth.simulation.native import native_form
from rnnsynth.systems.signals import Drive

DEFINITIONS = {"tanh": mpmath.tanh, "logistic": mpmath.sigmoid}
DEFINITIONS |= {"softplus": lambda x: mpmath.log1p(mpmath.exp(x)), "relu": lambda x: max(x, mpmath.mpf(0))}


def check_compiled_activation(sigma, exact):
    """Through a network whose output i has the rate σ(η_i)."""
    x = np.concatenate([np.geomspace(1e-12, 800, 150), -np.geomspace(1e-12, 800, 150), np.linspace(-3, 3, 201)])
    n, empty = len(x), np.zeros((len(x), 0))
    network = rnnsynth.Network(
        np.eye(n), np.zeros((n, n)), x, 0 * x, np.zeros((n, n)), empty, empty, 1.0, "exact", sigma.name, ("",) * n
    )
    native, units = native_form(network, Drive((), {})), np.append(0 * x, x)
    values = native.rate().evaluate(0.0, units, np.empty(2 * n))[:n]
    with mpmath.workdps(40):
        true = np.array([exact(mpmath.mpf(each)) for each in x], dtype=float)
    np.testing.assert_allclose(values, true, rtol=5e-16, atol=0 if sigma.name == "tanh" else 2e-16)
    gains = native.gains().evaluate(0.0, units, np.zeros((n, 2 * n)))
    np.testing.assert_allclose(np.diag(gains[:, n:]), sigma.slope_at(x), atol=1e-15)
    assert np.isnan(native.rate().evaluate(0.0, np.append(0 * x, np.nan * x), np.empty(2 * n))[:n]).all()


def check_activation(sigma, exact):
    x = np.array([-7.5, -1.3, -0.2, 0.4, 2.1, 6.0])
    with mpmath.workdps(40):
        taylor = np.array([mpmath.taylor(exact, mpmath.mpf(each), 6) for each in x], dtype=float).T
    np.testing.assert_allclose(sigma(x), taylor[0], atol=1e-15)
    np.testing.assert_allclose(sigma.in_bulk(np.tile(x, 999))[:6], taylor[0], atol=2e-15)
    np.testing.assert_allclose(sigma.slope_at(x), taylor[1], atol=1e-15)
    np.testing.assert_allclose(sigma.bend(x, sigma(x)) * taylor[1], 2 * taylor[2], atol=1e-14)
    np.testing.assert_allclose(sigma.moment(x), [quad(lambda z: z * sigma.slope_at(z), 0, end)[0] for end in x])
    assert 0.99 * sigma.max_slope < sigma.slope_at(np.linspace(-40, 40, 8001)).max() <= sigma.max_slope
    for radius in (0, 0.01, 3):
        for ball, coefficient in zip(sigma.series(Ball(x + 0.9 * radius, np.full(6, radius)), 6), taylor):
            assert not (np.abs(ball.centre - coefficient) > ball.radius).any()
            assert radius or np.all(ball.radius < 1e-11)
    if sigma.kernel:
        check_compiled_activation(sigma, exact)
    form, tensor = sigma.torch_form(), torch.tensor(x)
    np.testing.assert_allclose(form.value(tensor), taylor[0], atol=1e-15)
    np.testing.assert_allclose(form.backward(2 + 0 * tensor, tensor, form.value(tensor)), 2 * taylor[1], atol=1e-15)

    network = rnnsynth.synthesize(line_system("-sin(x)"), activation=sigma.name, tolerance=1e-2)
    assert network.metrics["e_max"] <= network.metrics["e_max_proved"] < 0.02
    orbit = network.simulate([0.5], 1)
    np.testing.assert_allclose(np.tan(orbit["x"] / 2), np.tan(0.25) * np.exp(-orbit.t), atol=0.01)


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.slow
def test_an_activation(name):
    check_activation(ACTIVATIONS[name], DEFINITIONS[name])


@pytest.mark.slow
def test_the_worked_activation_of_the_docs():
    code, names = dict(blocks("docs/extending.md"))["python"], {}
    try:
        exec(code, names)
        check_activation(ACTIVATIONS["erf"], mpmath.erf)
        adam = rnnsynth.synthesize("fixed_point", recipe="paper", activation="erf", samples=50_000, proofs=False)
        assert adam.metrics["mse"] < 1e-4
    finally:
        ACTIVATIONS.pop("erf", None)


@pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")
@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.slow
def test_a_recipe(name):
    recipe, system = RECIPES[name], line_system("-x")
    assert {*recipe.takes, *recipe.defaults} <= OPTIONS.keys()
    samples = 20_000 if recipe.streams else None
    first, second = (
        rnnsynth.synthesize(
            system, recipe=name, hidden_units=12, time_limit=3 + 9 * bool(recipe.orbit_target), samples=samples
        )
        for _ in range(2)
    )
    assert first.hidden_units == 12 and np.array_equal(first.A, second.A)
    orbit = first.simulate([0.5], 1)
    np.testing.assert_allclose(orbit["x"], 0.5 * np.exp(-orbit.t), atol=0.06 if first.neuron else 0.03)
    if not recipe.recording_trainer:
        with pytest.raises(rnnsynth.InputError, match=f"recipe {name} needs equations"):
            rnnsynth.synthesize(rnnsynth.load_recording(np.cos(np.arange(99) / 9), step=1), recipe=name)


TABLE = np.array([(t / 20, 0.5 * np.exp(-t / 20)) for t in range(41)])
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfParameters><parameter id="x" value="0.5" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="x">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>x</ci></apply></math>
</rateRule></listOfRules></model></sbml>"""
DECAYS = {".yaml": DECAY, ".yml": DECAY, ".ode": "x'=-x\ninit x=0.5\n@ total=2\n", ".xml": SBML, ".sbml": SBML}


def write_decay(path):
    if path.suffix in DECAYS:
        path.write_text(DECAYS[path.suffix])
    elif path.suffix == ".omex":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("manifest.xml", "<omexManifest/>"), archive.writestr("models/decay.xml", SBML)
    elif path.suffix == ".npy":
        np.save(path, np.rec.fromarrays(TABLE.T, names="t,x"))
    elif path.suffix == ".npz":
        np.savez(path, t=TABLE[:, 0], x=TABLE[:, 1])
    elif path.suffix in (".xlsx", ".parquet"):
        frame = pd.DataFrame(TABLE, columns=list("tx"))
        (frame.to_excel if path.suffix == ".xlsx" else frame.to_parquet)(path)
    elif path.suffix in (".h5", ".hdf5", ".hdf", ".nc", ".nwb"):
        with h5py.File(path, "w") as file:
            file["t"], file["x"] = TABLE.T
    elif path.suffix == ".mat":
        scipy.io.savemat(path, dict(zip("tx", TABLE.T)))
    else:
        np.savetxt(path, TABLE, header="t x", comments="")


@pytest.mark.parametrize("suffix", IMPORTERS)
def test_an_importer(tmp_path, suffix):
    write_decay(path := tmp_path / f"decay{suffix}")
    source = open_source(path, {}, {})
    assert (source.name, source.states) == ("decay", ("x",))
    if not isinstance(source, rnnsynth.Recording):
        assert fitted(source).field(source.initial_states) == -0.5
    else:
        assert source.trials[0][-1] == pytest.approx([2, 0.5 * np.exp(-2)])
    for damaged in (b"", b"\x00\x01\x02\x03 ]]", b"{{ (("):
        path.write_bytes(damaged)
        with pytest.raises(rnnsynth.InputError, match=re.escape(path.name)):
            open_source(path, {}, {})


@pytest.mark.parametrize("suffix", [suffix for suffix, form in EXPORTERS.items() if not form.options])
def test_an_exporter(tmp_path, suffix):
    """tests/training/test_spiking.py has the format for spiking networks, and tests/exporters/ those in steps."""
    network, path = printed_network(), tmp_path / f"dense{suffix}"
    rnnsynth.export(network, path)
    W = {".npz": np.load, ".mat": scipy.io.loadmat}[suffix](path)["W"]
    np.testing.assert_allclose(W[:, 2:], np.vstack([network.A, network.B @ network.A]))
    with pytest.raises(rnnsynth.InputError, match="cannot be written"):
        rnnsynth.export(network, path / path.name)
    assert list(tmp_path.iterdir()) == [path]
