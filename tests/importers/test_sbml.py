import re

import libsbml
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, read_rows, scipy_orbit, workflow

import rnnsynth
from rnnsynth.cli.main import main


@pytest.fixture
def enzyme(tmp_path, monkeypatch):
    """The tutorial's document, which is also in enzyme.xml in the working folder."""
    monkeypatch.chdir(tmp_path)
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/models.md").read_text(), re.S)[1], names := {})
    return names["document"]


def opened(document, **options):
    libsbml.writeSBMLToFile(document, "changed.xml")
    return rnnsynth.load_system("changed.xml", **options)


def with_math(item, formula):
    item.setMath(libsbml.parseL3Formula(formula))
    return item


def test_a_stiff_network_is_followed_and_keeps_its_totals(enzyme):
    assert (
        main(["synthesize", "enzyme.xml", "-o", "net.npz", "--duration", "20", "--parameter", "kcat=3", "--no-proofs"])
        == 0
    )
    assert main(["simulate", "net.npz", "--step", "0.5", "-o", "orbit.csv"]) == 0
    orbit = pd.read_csv("orbit.csv")

    def rate(_, q):
        bound, turned = 1000 * q[0] * q[1] - 200 * q[2], 3 * q[2]
        return [turned - bound, -bound, bound - turned, turned]

    true = scipy_orbit(rate, [0.1, 1, 0, 0], np.arange(41) * 0.5, 1e-10, method="LSODA")
    np.testing.assert_allclose(orbit[["E", "S", "ES", "P"]], true, atol=2e-5)
    # Rounding in weights of 1e6 decides whether units for the totals are worth adding. Without them they drift by 2e-8.
    assert np.ptp(orbit.E + orbit.ES) < 1e-7 and np.ptp(orbit.S + orbit.ES + orbit.P) < 1e-7


def test_amounts_volumes_rules_functions_and_factors(enzyme):
    enzyme.setLevelAndVersion(3, 2, False)
    model = enzyme.getModel()
    model.getCompartment("cell").setConstant(False)
    with_math(model.createAssignmentRule(), "2 + time").setVariable("cell")
    with_math(model.createInitialAssignment(), "half(kcat) + cell").setSymbol("S")
    with_math(model.createFunctionDefinition(), "lambda(x, piecewise(x / 2, x > 1 && true, 7))").setId("half")
    model.getSpecies("E").setBoundaryCondition(True)
    model.getSpecies("P").setHasOnlySubstanceUnits(True)
    model.getSpecies("P").setConversionFactor("koff")
    local = model.getReaction("turn").getKineticLaw().createLocalParameter()
    local.setId("kcat"), local.setValue(5)
    system = opened(enzyme, parameters={"turn_kcat": 4})
    assert system.states == ("S", "ES", "P") and system.initial_states.tolist() == [[3, 0, 0]]
    from rnnsynth.systems.system import default_drive

    found = system.field(default_drive(system).points(np.array([2.0]), np.array([[1.0, 0.1, 9]])))[0]
    bound = 1000 * (0.1 * 2 / 4) * 1 - 200 * 0.1  # at t = 2 the volume is 4, and E is diluted
    np.testing.assert_allclose(found, [-bound - 1 / 4, bound - 4 * 0.1 - 0.1 / 4, 200 * 4 * 4 * 0.1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: with_math(model.createEvent().createTrigger(), "time > 1"), "events|valid SBML"),
        (lambda model: with_math(model.createAlgebraicRule(), "S - 1"), "algebraic rules"),
        (lambda model: model.getReaction(0).setFast(True), "fast reactions"),
        (lambda model: with_math(model.getReaction(0).getKineticLaw(), "delay(S, 1)"), "delays"),
        (lambda model: with_math(model.getReaction(0).getKineticLaw(), "nobody"), "'nobody' is not defined"),
        (lambda model: model.getParameter(0).unsetValue(), "'kon'.*not set"),
    ],
)
def test_what_is_refused(enzyme, change, message):
    change(enzyme.getModel())
    with pytest.raises(rnnsynth.InputError, match=message):
        opened(enzyme)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:900], "not whole XML"),
        (lambda text: text.replace("<sbml", '<!DOCTYPE s [<!ENTITY e SYSTEM "other.txt">]><sbml'), "DOCTYPE"),
        (lambda text: text.replace("<model>", "<model>" + "<a>" * 9000), "limit of 300 levels"),
        (lambda text: text + " " * 11_000_000, "limit|larger"),
        (lambda text: "<html/>", "no SBML file"),
    ],
)
def test_a_broken_file(enzyme, tmp_path, change, message):
    (tmp_path / "bad.xml").write_text(change((tmp_path / "enzyme.xml").read_text()))
    with pytest.raises(rnnsynth.InputError, match=message):
        rnnsynth.load_system("bad.xml")


@pytest.mark.slow
def test_a_sweep_over_its_parameters(enzyme, tmp_path):
    sweep = "systems: [enzyme.xml]\nsettings: {duration: 0.01, hidden_units: 8, time_limit: 2}\nfigures: false\n"
    (tmp_path / "s.yaml").write_text(sweep + "grid: {parameters.kon: [10, 20]}\n")
    workflow(tmp_path, "sweep=s.yaml")
    rows = read_rows(tmp_path / "results/sweeps/s/summary.csv")
    assert [(row["status"], float(row["duration"])) for row in rows] == [("ok", 0.01)] * 2
