"""C, FMU, ONNX and CasADi against SciPy on the user's equations. test_feature_pairs.py has each feature in each."""

import re
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from exported_forms import FILES, FORMS, STRICT, in_c, in_fmu, need_compiler, run_built_c, run_built_fmu
from helpers import printed_network, scipy_orbit
from scipy.linalg import expm

import rnnsynth
from rnnsynth.cli.main import main
from rnnsynth.exporters.stepping import c_files
from rnnsynth.network.origin import Origin

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]
STEP = 0.1
INPUTS = np.repeat(np.random.default_rng(0).uniform(-1, 1, (10, 1)), 5, axis=0)


def true_pendulum(start=(1, 0)):
    rows = [start]
    for (u,) in INPUTS:
        rows.append(
            scipy_orbit(lambda t, q, u=u: [q[1], -np.sin(q[0]) - q[1] / 2 + u * np.cos(q[0])], rows[-1], [0, STEP])[-1]
        )
    return np.array(rows[1:])


PENDULUM = rnnsynth.define_system(
    {"x": "v", "v": "-sin(x) - 0.5 * v + u * cos(x)"},
    domain={"x": [-3.5, 3.5], "v": [-3, 3]},
    inputs={"u": [-1, 1]},
    initial_states=[[1, 0]],
    duration=20,
)
TRUE = true_pendulum()


@pytest.fixture(scope="module")
def pendulum():
    return rnnsynth.synthesize(PENDULUM, proofs=False)


def test_a_product_with_an_input_takes_few_units(pendulum):
    assert pendulum.hidden_units <= 50 and pendulum.metrics["tolerance_met"]
    x, v, u = np.random.default_rng(1).uniform([-3.5, -3, -1], [3.5, 3, 1], (1000, 3)).T
    rates = pendulum.output_field(np.column_stack([x, v, u]))
    np.testing.assert_allclose(rates[:, 1], -np.sin(x) - v / 2 + u * np.cos(x), atol=4e-6)


@pytest.mark.parametrize(
    ("rate", "function", "settings"),
    [
        ("(u - sqrt(x)) / (1 + x^2) + w", lambda x, u, w: (u - np.sqrt(x)) / (1 + x**2) + w, {}),
        ("-x + u * x * exp(-x) + w / x", lambda x, u, w: -x + u * x * np.exp(-x) + w / x, {}),
        ("-x + u * exp(-x)", lambda x, u, w: -x + u * np.exp(-x), {"hidden_units": 15, "time_limit": 1}),
    ],
)
def test_other_products_with_inputs(rate, function, settings):
    inputs = {"u": [1, 1.5], "w": [0, 0.2]}
    system = rnnsynth.define_system({"x": rate}, domain={"x": [0.5, 3]}, inputs=inputs, initial_states=[1], duration=1)
    network = rnnsynth.synthesize(system, proofs=False, **settings)
    points = np.random.default_rng(1).uniform([0.5, 1, 0], [3, 1.5, 0.2], (1000, 3))
    assert network.hidden_units <= 50 and network.hidden_units == settings.get("hidden_units", network.hidden_units)
    np.testing.assert_allclose(network.output_field(points)[:, 0], function(*points.T), atol=3e-6)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_follows_the_equations(pendulum, tmp_path, form):
    np.testing.assert_allclose(FORMS[form](pendulum, tmp_path, [1, 0], INPUTS, step=STEP), TRUE, atol=2e-5)


def test_model_exchange_follows_them_and_the_sources_are_strict_c(pendulum, tmp_path):
    in_fmu(pendulum, tmp_path, [1, 0], INPUTS, step=STEP)
    found = run_built_fmu(tmp_path / "plant.fmu", [-2, 1], INPUTS, STEP, "ModelExchange")
    np.testing.assert_allclose(found, true_pendulum([-2, 1]), atol=2e-5)

    # Co-simulation cuts a longer step into enough substeps.
    found = run_built_fmu(tmp_path / "plant.fmu", [1, 0], INPUTS[::5], 5 * STEP, "CoSimulation")
    np.testing.assert_allclose(found, TRUE[4::5], atol=2e-5)

    zipfile.ZipFile(tmp_path / "plant.fmu").extractall(tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    subprocess.run(["cc", *STRICT[:-1], "-I", headers, "-c", "sources/fmu.c"], cwd=tmp_path, check=True)


def test_float32_is_refused_with_a_cap_that_serves(pendulum, tmp_path):
    with pytest.raises(rnnsynth.InputError, match="float32.*max_weight") as raised:
        rnnsynth.export(pendulum, tmp_path / "plant.c", step=STEP, precision="float32")
    assert not list(tmp_path.iterdir())

    cap = float(re.search(r"max_weight (\d+)", str(raised.value))[1])
    capped = rnnsynth.synthesize(PENDULUM, max_weight=cap, hidden_units=60, time_limit=6, proofs=False)
    own = capped.simulate([1, 0], 5, inputs={"u": (STEP * np.arange(51), np.append(INPUTS, 0))}, hold=True, step=STEP)
    for run in FILES.values():
        found = run(capped, tmp_path, [1, 0], INPUTS, step=STEP, precision="float32")
        np.testing.assert_allclose(found, own.states[1:], atol=3e-4)
        np.testing.assert_allclose(found, TRUE, atol=0.01)


@pytest.mark.parametrize("form", FILES)
def test_short_steps_in_float32_are_not_lost(tmp_path, form):
    """Each step changes the temperature by a fifth of its rounding."""
    system = rnnsynth.define_system(
        {"T": "(300 - T) / 100"}, domain={"T": [290, 410]}, initial_states=[350], duration=500
    )
    network = rnnsynth.synthesize(system, max_weight=10, hidden_units=20, time_limit=1, proofs=False)
    found = FILES[form](network, tmp_path, [350], np.empty((1000, 0)), step=1e-5, precision="float32")
    assert found[-1, 0] - 350 == pytest.approx(-0.005, rel=0.01)


def test_model_exchange_counts_turns_between_its_outputs(tmp_path):
    system = rnnsynth.define_system({"a": "3"}, angles=["a"], initial_states=[0], duration=5)
    in_fmu(rnnsynth.synthesize(system, proofs=False), tmp_path, [0], np.empty((1, 0)), step=0.1)
    found = run_built_fmu(tmp_path / "plant.fmu", [0], np.empty((2, 0)), 2, "ModelExchange")
    np.testing.assert_allclose(found[:, 0], [6, 12], atol=1e-4)


def test_a_stiff_network_is_refused_with_a_step_that_works(tmp_path):
    system = rnnsynth.define_system({"x": "-x", "y": "1000 * (x - y)"}, initial_states=[[1, 0.5]], duration=1)
    network = rnnsynth.synthesize(system, proofs=False)
    with pytest.raises(rnnsynth.InputError, match="too stiff") as raised:
        rnnsynth.export(network, tmp_path / "plant.c", step=0.5)
    step = float(re.search(r"Use step (\S+)\.$", str(raised.value))[1])
    found = in_c(network, tmp_path, [1, 0.5], np.empty((3, 0)), step=step)
    np.testing.assert_allclose(found[-1], expm(3 * step * np.array([[-1, 0], [1000, -1000]])) @ [1, 0.5], atol=1e-5)


@pytest.mark.parametrize("activation", ["tanh", "logistic", "softplus", "relu"])
def test_edited_weights_and_each_activation(tmp_path, activation):
    """The hidden units drift from B ω + θ here, so SciPy integrates all of them."""
    network = replace(printed_network(tau=2.0), activation=activation, bias=np.array([0.3, -0.2, 0.1]))
    sigma = {"tanh": np.tanh, "logistic": lambda z: 1 / (1 + np.exp(-z)), "softplus": lambda z: np.logaddexp(0, z)}

    def rate(_, s):
        drive = network.A @ sigma.get(activation, lambda z: z.clip(0))(s[2:])
        return np.append(drive, network.B @ drive + network.bias) - s / 2

    start = np.array([0.5, -0.3])
    true = scipy_orbit(rate, np.append(start, network.B @ start + network.theta), 0.01 * np.arange(101))[1:, :2]
    for form in ("C", "ONNX", "CasADi"):
        np.testing.assert_allclose(
            FORMS[form](network, tmp_path, start, np.empty((100, 0)), step=0.01), true, atol=1e-5
        )


@pytest.mark.parametrize(("precision", "real"), [("float64", "double"), ("float32", "float")])
def test_the_tanh_in_c_is_right_to_a_few_roundings(tmp_path, precision, real):
    need_compiler()
    rnnsynth.export(printed_network(), tmp_path / "plant.c", step=0.01, precision=precision)
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "plant.c"
        int main(void) {
            real values[UNITS] = {0};
            while (fread(values, sizeof(real), 1, stdin)) { activate(values); fwrite(values, sizeof(real), 1, stdout); }
        }""")
    subprocess.run(["cc", "-O2", "-o", "main", "main.c", "-lm"], cwd=tmp_path, check=True)
    z = np.concatenate([np.linspace(-25, 25, 100_001), np.geomspace(1e-20, 1e30, 1000), [np.inf]]).astype(precision)
    found = np.frombuffer(subprocess.check_output([tmp_path / "main"], input=z.tobytes()), precision)
    np.testing.assert_allclose(found, np.tanh(z.astype(np.longdouble)), rtol=4 * np.finfo(precision).eps)
    assert f"typedef {real} plant_real" in (tmp_path / "plant.h").read_text()


@pytest.mark.parametrize("form", FORMS)
def test_a_delayed_input_has_always_had_its_first_value(tmp_path, form):
    system = rnnsynth.define_system(
        {"x": "delay(u, 1) - x"}, inputs={"u": [-1, 1]}, memory=6, initial_states=[0], duration=4
    )
    found = FORMS[form](rnnsynth.synthesize(system, proofs=False), tmp_path, [0], np.full((20, 1), 0.7), step=STEP)
    np.testing.assert_allclose(found[:, 0], -0.7 * np.expm1(-STEP * np.arange(1, 21)), atol=1e-5)


def test_measurements_correct_the_hidden_states_of_a_recording(tmp_path):
    """A lightly damped spring, of which only the position is recorded. The export joins in at full speed."""
    transition = expm(STEP * np.array([[0, 1, 0], [-1, -0.1, 1], [0, 0, 0]]))[:2]

    def run(state, inputs):
        positions = []
        for u in inputs:
            positions.append(state[0])
            state = transition @ [*state, u]
        return np.array(positions)

    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 100), 10)
    table = pd.DataFrame({"t": STEP * np.arange(1000), "u": u, "y": run([0, 0], u)})
    network = rnnsynth.synthesize(rnnsynth.load_recording(table, inputs=["u"], hold=True), identification="linear")

    y = run([0, 2], u[:101])
    uncorrected = in_c(network, tmp_path, y[:1], u[:100, None], step=STEP)
    measurements = np.where(np.arange(100) < 40, y[:100], np.nan)
    corrected = run_built_c(tmp_path, y[:1], u[:100, None], measurements)
    assert np.abs(uncorrected[40:, 0] - y[41:]).max() > 1
    np.testing.assert_allclose(corrected[40:, 0], y[41:], atol=0.01)

    # A gain for every step would overshoot after a gap.
    y = run([0, 2], u[:401])
    for gap in (3, 5, 11):
        measurements = np.where(np.arange(400) % gap == 0, y[:400], np.nan)
        np.testing.assert_allclose(
            run_built_c(tmp_path, y[:1], u[:400, None], measurements)[300:, 0], y[301:], atol=0.01
        )


def test_names_stay_text(tmp_path):
    names = ["a */ int boom; /* ??/\n\\", '<b x="1">&amp;\x01 θ', "state[1]", "${prefix} %s"]
    network = replace(printed_network(), states=tuple(names[::2]), inputs=tuple(names[1::2]))
    network = replace(network, B_in=np.ones((3, 2)), D=np.zeros((2, 2)), region=None)
    network = replace(network, origin=Origin(name=names[0]))
    inputs = np.full((5, 2), 0.1)
    from_c = in_c(network, tmp_path, [0.5, 0], inputs, step=0.01)
    np.testing.assert_allclose(in_fmu(network, tmp_path, [0.5, 0], inputs, step=0.01), from_c, atol=1e-12)
    variables = fmpy.read_model_description(tmp_path / "plant.fmu").modelVariables
    assert [variable.name for variable in variables[1:4]] == ["state[1]", '<b x="1">&amp;_ θ', "${prefix} %s"]


def test_the_command_prints_the_error_that_the_file_holds(pendulum, tmp_path, capsys, monkeypatch):
    pendulum.save(tmp_path / "net.npz")
    monkeypatch.setattr(c_files, "_COMPILERS", ())
    monkeypatch.delenv("CC", raising=False)
    assert main(f"export {tmp_path}/net.npz -o {tmp_path}/plant.c --step 0.1".split()) == 0
    said = capsys.readouterr().out
    error = re.search(r"at most (\S+) of", said)[1]
    assert float(error) < 1e-5 and "no C compiler" in said and error in (tmp_path / "plant.h").read_text()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plant.c", {}, "needs a step"),
        ("plant.c", {"step": 1e-50}, "lost to rounding"),
        ("plant.fmu", {"step": 0}, "positive time"),
        ("plant.onnx", {"step": 0.1, "precision": "half"}, "float64 or float32"),
        ("my plant.c", {"step": 0.1}, "my_plant.c"),
        ("math.c", {"step": 0.1}, "net_math.c"),
        ("plant.mat", {"precision": "float32"}, "has none"),
        ("plant.c", {"stepp": 0.1}, "step"),
    ],
)
def test_bad_options_are_refused(pendulum, tmp_path, name, options, message):
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.export(pendulum, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_names_itself(pendulum, tmp_path, monkeypatch):
    for module, extra, call in (
        ("fmpy", "fmu", lambda: rnnsynth.export(pendulum, tmp_path / "a.fmu", step=1)),
        ("onnxruntime", "onnx", lambda: rnnsynth.export(pendulum, tmp_path / "a.onnx", step=1)),
        ("casadi", "casadi", lambda: rnnsynth.to_casadi(pendulum)),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(rnnsynth.InputError, match=rf"rnnsynth\[{extra}\]"):
            call()
