"""Special points whose values are known in closed form or from the literature."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import logged_runs, scipy_orbit, workflow

import rnnsynth
from rnnsynth.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rnnsynth.RnnsynthWarning")]
SQUARE = "(x^2 + y^2)"
# The Langford system keeps a circle at z = 0.7, on which 0.6 + a z - z³/3 = r² (1 + z/4) and a = z² + r²/4.
TORUS = (0.49 * 4.7 + 0.6 - 0.343 / 3) / 4
# name: (equations, the range of p, a start, the duration, the special points)
KNOWN = {
    "FitzHugh-Nagumo": (
        {"v": "v - v^3/3 - w + p", "w": "0.08*(v + 0.7 - 0.8*w)"}, (0, 2), [-1, 1], 200,
        [("cycle_fold", 0.3241785), ("hopf", 0.3312813375), ("hopf", 1.4187186625), ("cycle_fold", 1.4258215)],
    ),
    "Lorenz": (
        {"x": "10*(y - x)", "y": "x*(p - z) - y", "z": "x*y - 8/3*z"}, (0.5, 26), [1, 1, 1], 20,
        [("branch_point", 1), ("hopf", 470 / 19), ("hopf", 470 / 19)],
    ),
    "Rössler": (
        {"x": "-y - z", "y": "x + 0.2*y", "z": "0.2 + z*(x - p)"}, (2, 4), [1, 1, 0], 100,
        [("period_doubling", 2.832445), ("period_doubling", 3.837358)],
    ),
    "Bautin": (
        {"x": f"x*(p + {SQUARE} - {SQUARE}^2) - y", "y": f"y*(p + {SQUARE} - {SQUARE}^2) + x"},
        (-0.5, 0.4), [1.2, 0], 30, [("cycle_fold", -0.25), ("hopf", 0)],
    ),
    "Langford": (
        {"x": "(z - 0.7)*x - 3.5*y", "y": "3.5*x + (z - 0.7)*y", "z": f"0.6 + p*z - z^3/3 - {SQUARE}*(1 + z/4)"},
        (-1, 0.75), [0.5, 0, 0.5], 50, [("hopf", (0.343 / 3 - 0.6) / 0.7), ("torus", TORUS)],
    ),
    "hysteresis": ({"x": "p + x - x^3"}, (-1, 1), [0.5], 10, [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]),
    "transcritical": ({"x": "x*(p - x)"}, (-1, 1), [0.5], 10, [("branch_point", 0)]),
    "a broken pitchfork": ({"x": "p*x - x^3 + 0.02"}, (-1, 1), [-0.5], 20, [("fold", 3 * 0.01 ** (2 / 3))]),
    "a conserved total": ({"x": "x*y - p*x", "y": "p*x - x*y"}, (0.3, 1.6), [0.2, 0.8], 30, [("branch_point", 1)]),
}  # fmt: skip


def varied(equations, limits, start, duration, **keys):
    given = {"parameters": {"p": sum(limits) / 2}, "vary": {"p": limits}} | keys
    return rnnsynth.define_system(equations, initial_states=[start], duration=duration, **given)


@pytest.mark.parametrize("name", KNOWN)
def test_known_points_and_no_others(name):
    *described, expected = KNOWN[name]
    network = rnnsynth.synthesize(varied(*described), proofs=False)
    diagram = rnnsynth.bifurcations(network)
    assert network.metrics["orbits_followed"]
    assert len(diagram["pairs"]) == len(expected)

    kinds = [kind for kind, _ in expected]
    values = [value for _, value in expected]
    width = np.ptp(described[1])
    for side, share in (("system", 1e-6), ("network", 1e-4)):
        assert [point["kind"] for point in diagram[side]] == kinds
        assert [point["value"] for point in diagram[side]] == pytest.approx(values, abs=share * width)

    ends_at_homoclinic_orbit = any("homoclinic" in text and "13.926" in text for text in diagram["lost"]["system"])
    assert ends_at_homoclinic_orbit == (name == "Lorenz")


def test_cycles_have_their_size_period_and_stability():
    network = rnnsynth.synthesize(varied(*KNOWN["Bautin"][:4]), proofs=False)
    table = pd.DataFrame(rnnsynth.bifurcations(network)["branches"])
    cycles = table.query("kind == 'cycle'")
    np.testing.assert_allclose(cycles.x_max**4 - cycles.x_max**2, cycles.value, atol=1e-3)
    np.testing.assert_allclose(cycles.period, 2 * np.pi, rtol=1e-4)
    assert (cycles.stable == (cycles.x_max**2 > 0.499)).all()


def test_a_network_that_is_too_small_shows_its_own_points():
    network = rnnsynth.synthesize(varied(*KNOWN["hysteresis"][:4]), hidden_units=2, max_weight=30, proofs=False)
    diagram = rnnsynth.bifurcations(network)
    x = np.linspace(-1, 1, 200_001)
    needed = -network.output_field(np.column_stack([x, 0 * x]))[:, 0]  # the p at which x is at rest, since p only adds
    folds = [needed[x > 0].min(), needed[x < 0].max()]
    assert [point["value"] for point in diagram["network"]] == pytest.approx(folds, abs=1e-7)
    assert max(pair["shift"] for pair in diagram["pairs"]) > 1e-4


def test_angles_and_logarithms():
    turning = varied({"x": "p - sin(x)"}, (0.2, 1.5), [0], 20, angles=["x"])
    positive = varied({"x": "1 - (p + 1)*x + x^2*y", "y": "p*x - x^2*y"}, (1.5, 2.3), [1, 1.5], 30, logarithms=["x"])
    for system, kind, value, state in ((turning, "fold", 1, [np.pi / 2]), (positive, "hopf", 2, [1, 2])):
        diagram = rnnsynth.bifurcations(rnnsynth.synthesize(system, proofs=False))
        for (point,) in (diagram["system"], diagram["network"]):
            assert (point["kind"], point["value"]) == (kind, pytest.approx(value, abs=1e-4))
            assert point["state"] == pytest.approx(state, abs=1e-3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """An XPPAUT model with two varied parameters. Its Hopf point is at b = 1 + a²."""
    folder = tmp_path_factory.mktemp("varied")
    (folder / "m.ode").write_text("par a=1,b=2.5\nx'=a-(b+1)*x+x^2*y\ny'=b*x-x^2*y\ninit x=1,y=1\n@ total=20\n")
    command = f"synthesize {folder}/m.ode -o {folder}/net.npz --vary b=1.5:2.6 --vary a=0.9:1.2 --no-proofs"
    assert main(command.split()) == 0
    return folder


def test_the_commands(folder, capsys):
    for flags, expected in (("", 2), ("--parameter a=1.1", 2.21), ("--along a --parameter b=2", 1)):
        assert main(f"bifurcations {folder}/net.npz --json -o {folder}/b.csv --figures {folder} {flags}".split()) == 0
        (point,) = json.loads(capsys.readouterr().out)["network"]
        assert point["value"] == pytest.approx(expected, abs=1e-4)
    assert set(pd.read_csv(folder / "b.csv").kind) == {"fixed_point", "cycle"}
    assert (folder / "bifurcations.png").exists()
    assert json.loads(str(np.load(folder / "net.npz")["meta"]))["format_version"] == 3


@pytest.mark.parametrize(
    ("flags", "b"),
    [("", lambda t: 2.5), ("--parameter b=1.6", lambda t: 1.6), ("--parameter b=1.5+t/20", lambda t: 1.5 + t / 20)],
)
def test_simulate_takes_the_default_a_value_or_a_ramp(folder, flags, b):
    assert main(f"simulate {folder}/net.npz -o {folder}/o.csv --step 0.5 {flags}".split()) == 0
    rows = pd.read_csv(folder / "o.csv").to_numpy()

    def brusselator(t, state):
        x, y = state
        return [1 - (b(t) + 1) * x + x**2 * y, b(t) * x - x**2 * y]

    true = scipy_orbit(brusselator, [1, 1], rows[:, 0])
    np.testing.assert_allclose(rows[:, 1:], true, atol=1e-3)


def test_the_audit_runs_at_other_values():
    """The field is flat at the default, where any network follows it."""
    system = varied({"x": "relu(p)^2 * sin(6 * x)"}, (-1, 1), [0.2], 3, domain={"x": [-1, 1]})
    metrics = rnnsynth.synthesize(system, hidden_units=2, proofs=False).metrics
    assert not metrics["orbits_followed"]
    assert "at p = " in metrics["warnings"][0]


def test_mistakes_are_explained(folder):
    network = rnnsynth.load(folder / "net.npz")
    plain = rnnsynth.synthesize("fixed_point", proofs=False)
    forced = rnnsynth.synthesize(varied({"x": "p + sin(t) - x"}, (0, 1), [0], 3), proofs=False)
    for call, message in (
        (lambda: rnnsynth.load_system("lorenz", vary={"rh": (1, 2)}), "no parameter 'rh'. Did you mean 'rho'"),
        (lambda: rnnsynth.synthesize("lorenz", vary={"rho": (2, 2)}), "vary.rho.*reversed or empty"),
        (lambda: rnnsynth.synthesize("lorenz", vary="rho=2"), "vary.*mu=-1:2"),
        (lambda: rnnsynth.bifurcations(plain), "no varied parameter.*--vary"),
        (lambda: rnnsynth.bifurcations(network, "c"), "no varied parameter 'c'"),
        (lambda: rnnsynth.bifurcations(network, parameters={"a": 5}), "a = 5 is outside"),
        (lambda: rnnsynth.bifurcations(forced), "changes in time"),
        (lambda: plain.simulate([0, 0], 1, parameters={"a": 1}), "no varied parameter 'a'"),
    ):
        with pytest.raises(rnnsynth.InputError, match=message):
            call()


@pytest.mark.parametrize("settings", [{"recipe": "robust", "excitatory": 0.8}, {"recipe": "spiking"}])
def test_the_other_recipes(settings):
    network = rnnsynth.synthesize(
        varied(*KNOWN["hysteresis"][:4]), hidden_units=120, time_limit=40, proofs=False, **settings
    )
    for p in (-0.9, 0.9):
        roots = np.roots([-1, 0, 1, p])
        fixed_point = roots[roots.imag == 0].real[0]
        orbit = network.simulate([0.5], 8, parameters={"p": p})
        assert orbit["x"][-1] == pytest.approx(fixed_point, abs=0.2)

    if network.neuron:
        with pytest.raises(rnnsynth.InputError, match="bifurcation diagram needs a network of rates"):
            rnnsynth.bifurcations(network)
    else:
        folds = rnnsynth.bifurcations(network)["network"]
        assert [point["value"] for point in folds] == pytest.approx([-0.385, 0.385], abs=0.1)


@pytest.mark.long
def test_the_workflow_logs_the_diagram(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "parameters: {p: 0}\nequations: {x: p + x - x^3}\ninitial_states: [0.5]\nduration: 10\n"
    )
    workflow(tmp_path, "systems=s.yaml", "vary=p=-1:1", "proofs=false")
    client, (run,) = logged_runs(tmp_path)
    assert run.data.metrics["bifurcation_shift"] < 1e-4 and run.data.metrics["bifurcations_unpaired"] == 0
    assert "bifurcations.png" in str([client.list_artifacts(run.info.run_id, path) for path in (None, "figures")])


def test_a_diagram_with_too_many_branches_says_so(monkeypatch):
    from rnnsynth.analysis.bifurcations import equilibria

    monkeypatch.setattr(equilibria, "_MOST_BRANCHES", 2)
    keys = {"parameters": {"k": 0}, "vary": {"k": [-0.5, 0.5]}, "domain": {"x": [-7, 7]}}
    system = rnnsynth.define_system({"x": "k - sin(x)"}, initial_states=[1], duration=3, **keys)
    network = rnnsynth.synthesize(system, proofs=False)
    assert "too many branches of fixed points" in rnnsynth.bifurcations(network)["lost"]["network"][-1]


def test_a_closed_loop_of_cycles_is_traced_once():
    """The cycles lie on the circle (r² - 1)² + p² = 0.4², along which p travels 1.6."""
    growth = f"(0.16 - ({SQUARE} - 1)^2 - p^2)"
    system = varied({"x": f"x*{growth} - y", "y": f"y*{growth} + x"}, (-0.6, 0.6), [1.1, 0], 30)
    network = rnnsynth.synthesize(system, proofs=False, tolerance=1e-3)
    table = pd.DataFrame(rnnsynth.bifurcations(network)["branches"])
    cycles = table[(table["source"] == "system") & (table["kind"] == "cycle")]
    assert cycles["value"].diff().abs().sum() == pytest.approx(1.6, abs=0.05)


ROTATIONS = {x: f"-{x} - p*({y} + {z}) - {x}^3" for x, y, z in ("abc", "bca", "cab")}
# name: (equations, the range of p, its usual value, a start, the duration, further keys, the special points)
DEGENERATE = {
    "two eigenvalues together": (ROTATIONS, (0.3, 1.6), 1.2, [0.5, 0.1, -0.3], 20, {}, [("branch_point", 1, True)]),
    "no friction": ({"x": "v", "v": "p*x - x^3"}, (-1, 1), 0.5, [0.5, 0], 20, {}, [("branch_point", 0, False)]),
    "linear": ({"x": "v", "v": "-p*v - x"}, (-0.2, 0.3), 0.1, [1, 0], 10, {}, [("hopf", 0, True)]),
    "Van der Pol": ({"x": "v", "v": "p*(1 - x^2)*v - x"}, (-0.5, 1), 0.5, [1, 0], 20, {}, [("hopf", 0, True)]),
    "an island": (
        {"x": "0.01 - (x - 1)^2 - (p - 0.17)^2"}, (-1, 1), 0.17, [1], 1, {"domain": {"x": [0, 2]}},
        [("fold", 0.07, False), ("fold", 0.27, False)],
    ),
    "an island elsewhere": (
        {"x": "0.01 - (x - 1)^2 - (p - 0.17)^2"}, (-1, 1), -0.5, [1], 0.5, {"domain": {"x": [0, 2]}},
        [("fold", 0.07, False), ("fold", 0.27, False)],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_and_hidden_points(name):
    equations, limits, usual, start, duration, keys, expected = DEGENERATE[name]
    system = varied(equations, limits, start, duration, parameters={"p": usual}, **keys)
    diagram = rnnsynth.bifurcations(rnnsynth.synthesize(system, proofs=False))
    for points in (diagram.system, diagram.network):
        found = [(point.kind, point.value, point.degenerate) for point in points]
        assert found == [(kind, pytest.approx(value, abs=1e-4), flag) for kind, value, flag in expected]


@pytest.mark.parametrize(
    ("rate", "keys", "message"),
    [
        ("p - x + 0.8*cos(2*pi*t)", {}, "changes in time"),
        ("p - x + (0.5001 < t < 0.5002)", {}, "changes in time"),
        ("p*x*(1 - x)", {"events": [{"at": 1, "every": 50, "set": {"x": "x/2"}}]}, "an event sets a state at t = 1"),
    ],
)
def test_a_field_that_changes_in_time_is_refused(rate, keys, message):
    network = rnnsynth.synthesize(varied({"x": rate}, (0.2, 1), [0.5], 200, **keys), hidden_units=3, proofs=False)
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.bifurcations(network)


def test_the_region_that_was_searched_is_named():
    network = rnnsynth.synthesize(varied({"x": "p + 3*x - x^3"}, (-1, 4), [2], 10), proofs=False)
    diagram = rnnsynth.bifurcations(network)
    assert diagram.network == [] and diagram.searched["x"][0] > -1 and "searched, within x in" in diagram.summary()


def test_an_input_can_be_followed():
    system = rnnsynth.define_system({"x": "u + x - x^3"}, inputs={"u": [-1, 1]}, initial_states=[1, -1], duration=10)
    diagram = rnnsynth.bifurcations(rnnsynth.synthesize(system, proofs=False), "u")
    assert [point.value for point in diagram.network] == pytest.approx([-2 / 27**0.5, 2 / 27**0.5], abs=1e-4)


def test_a_memory_that_is_too_short_is_warned_of():
    """The true Hopf point is at p = 0.29885."""
    keys = {"domain": dict.fromkeys("xv", [-2, 2]), "memory": 4}
    system = varied({"x": "v", "v": "-x - 0.3*v + p*delay(x, 30)"}, (0.1, 0.4), [0, 0], 10, **keys)
    network = rnnsynth.synthesize(system, proofs=False)
    with pytest.warns(rnnsynth.RnnsynthWarning, match=r"memory is too short.*p = 0\.30"):
        rnnsynth.bifurcations(network)


def test_a_diagram_has_a_time_limit():
    network = rnnsynth.synthesize(
        varied({"x": "-p*delay(x, 1)"}, (0.5, 22), [1], 0.5, domain={"x": [-3, 3]}), proofs=False
    )
    with pytest.warns(rnnsynth.RnnsynthWarning, match="no cycle was followed"):
        diagram = rnnsynth.bifurcations(network)
    assert [point.value for point in diagram.network] == pytest.approx(np.pi / 2 + 2 * np.pi * np.arange(4), abs=1e-3)
    with pytest.warns(rnnsynth.RnnsynthWarning, match="ran out of its 0.01 s"):
        rnnsynth.bifurcations(network, time_limit=0.02)
