import zipfile

import libsbml
import numpy as np
import pandas as pd
import pytest
from helpers import fitted, read_rows, scipy_orbit, workflow

import rnnsynth
from docs.tools.pages import blocks, run_block
from rnnsynth.cli.main import main
from rnnsynth.fitted.system import default_drive


@pytest.fixture
def enzyme(tmp_path, monkeypatch):
    """The tutorial's document, which is also in enzyme.xml in the working folder."""
    monkeypatch.chdir(tmp_path)
    names = {}
    run_block(*blocks("docs/guides/models.md")[0], names)
    return names["document"]


def opened(document, **options):
    libsbml.writeSBMLToFile(document, "changed.xml")
    return rnnsynth.load_system("changed.xml", **options)


def add_event(model, trigger, values, delay=None):
    event = model.createEvent()
    event.setId(f"event{model.getNumEvents() - 1}")
    with_math(event.createTrigger(), trigger)
    if delay:
        with_math(event.createDelay(), delay)
    for name, formula in values.items():
        with_math(event.createEventAssignment(), formula).setVariable(name)
    return event


def with_math(item, formula):
    item.setMath(libsbml.parseL3Formula(formula))
    return item


def test_a_stiff_network_is_followed(enzyme):
    assert (
        main(["synthesize", "enzyme.xml", "-o", "net.npz", "--duration", "20", "--parameter", "kcat=3", "--no-proofs"])
        == 0
    )
    assert main(["simulate", "net.npz", "--step", "0.5", "-o", "orbit.csv"]) == 0
    orbit = pd.read_csv("orbit.csv")

    def rate(_, q):
        bound = 1000 * q[0] * q[1] - 200 * q[2]
        turned = 3 * q[2]
        return [turned - bound, -bound, bound - turned, turned]

    true = scipy_orbit(rate, [0.1, 1, 0, 0], np.arange(41) * 0.5, 1e-10, method="LSODA")
    np.testing.assert_allclose(orbit[["E", "S", "ES", "P"]], true, atol=2e-5)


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
    local.setId("kcat")
    local.setValue(5)
    system = opened(enzyme, parameters={"turn_kcat": 4})
    assert system.states == ("S", "ES", "P") and system.initial_states.tolist() == [[3, 0, 0]]

    plain = fitted(system)
    points = default_drive(plain).points(np.array([2.0]), np.array([[1.0, 0.1, 9]]))
    rates = plain.field(points)[0]
    bound = 1000 * (0.1 * 2 / 4) * 1 - 200 * 0.1  # at t = 2 the volume is 4, and E is diluted
    np.testing.assert_allclose(rates, [-bound - 1 / 4, bound - 4 * 0.1 - 0.1 / 4, 200 * 4 * 4 * 0.1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: add_event(model, "S < 0.5", {"S": "1"}), "'event0'.*depends on the state 'S'"),
        (lambda model: with_math(model.createAlgebraicRule(), "S - 1"), "algebraic rules"),
        (lambda model: model.getReaction(0).setFast(True), "fast reactions"),
        (lambda model: with_math(model.getReaction(0).getKineticLaw(), "delay(S, P)"), "a delay that varies"),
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


@pytest.mark.long
def test_a_sweep_over_its_parameters(enzyme, tmp_path):
    sweep = "systems: [enzyme.xml]\nsettings: {duration: 0.01, hidden_units: 8, time_limit: 2}\nfigures: false\n"
    (tmp_path / "s.yaml").write_text(sweep + "grid: {parameters.kon: [10, 20]}\n")
    workflow(tmp_path, "sweep=s.yaml")
    rows = read_rows(tmp_path / "results/sweeps/s/summary.csv")
    assert [(row["status"], float(row["duration"])) for row in rows] == [("ok", 0.01)] * 2


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
LAYOUT = "http://www.sbml.org/sbml/level3/version1/layout/version1"
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
<listOfCompartments><compartment name="c"/></listOfCompartments>
<listOfSpecies><species name="S" compartment="c" initialAmount="1"/></listOfSpecies>
<listOfReactions><reaction name="r"><listOfReactants>
<speciesReference species="S" stoichiometry="3" denominator="10"/></listOfReactants>
<kineticLaw formula="S"/></reaction></listOfReactions></model></sbml>"""


def decay(level=2, root="", first="", last="", reference=">", law="<ci>S</ci>"):
    """S' = -S, unless the parts say otherwise."""
    space = "level2/version4" if level == 2 else "level3/version2/core"
    constant = "" if level == 2 else 'constant="true" stoichiometry="1"'
    return f"""<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level}" version="{8 - 2 * level}" {root}><model>
{first}<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="S" compartment="c" initialAmount="1" hasOnlySubstanceUnits="true"
boundaryCondition="false" constant="false"/></listOfSpecies><listOfReactions><reaction id="r" reversible="false">
<listOfReactants><speciesReference species="S" {constant} {reference}</speciesReference></listOfReactants>
<kineticLaw>{MATH.format(law)}</kineticLaw></reaction></listOfReactions>{last}</model></sbml>"""


RATE_OF = f"""<listOfFunctionDefinitions><functionDefinition id="speed"><annotation>
<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/></annotation>
{MATH.format("<lambda><bvar><ci>a</ci></bvar><notanumber/></lambda>")}</functionDefinition></listOfFunctionDefinitions>"""
RISING = f"""<listOfParameters><parameter id="z" value="0" constant="false"/></listOfParameters>
<listOfRules><rateRule variable="z">{MATH.format("<cn>7</cn>")}</rateRule></listOfRules><listOfReactions>"""
RATIONAL = "><stoichiometryMath>" + MATH.format('<cn type="rational">3<sep/>10</cn>') + "</stoichiometryMath>"
READABLE = {
    "a denominator": (LEVEL_1, -0.3),
    "a rational stoichiometry": (decay(reference=RATIONAL), -0.3),
    "a layout of level 3 in level 2": (decay(root=f'xmlns:l="{LAYOUT}" l:required="false"'), -1),
    "a faulty layout": (
        decay(3, f'xmlns:l="{LAYOUT}" l:required="false"', last="<l:listOfLayouts><l:nonsense/></l:listOfLayouts>"),
        -1,
    ),
    "a package that is not used": (decay(3, COMP), -1),
    "empty lists": (decay(first="<listOfUnitDefinitions> </listOfUnitDefinitions>", last="<listOfEvents/>"), -1),
    "a long id": (decay().replace('"S"', f'"{"S" * 900}"').replace(">S<", f">{'S' * 900}<"), -1),
    "COPASI's rateOf": (
        decay(first=RATE_OF, law="<apply><ci>speed</ci><ci>z</ci></apply>").replace("<listOfReactions>", RISING),
        -7,
    ),
}


@pytest.mark.parametrize("name", READABLE)
def test_what_other_tools_write_is_read(tmp_path, name):
    text, rate = READABLE[name]
    path = tmp_path / "model.xml"
    path.write_text(text)
    system = rnnsynth.load_system(path)
    assert fitted(system).field(system.initial_states)[0, 0] == pytest.approx(rate)


def test_a_package_in_use_an_archive_of_two_and_sed_ml_are_named(tmp_path):
    used = '<comp:listOfSubmodels><comp:submodel comp:id="a" comp:modelRef="b"/></comp:listOfSubmodels>'
    (tmp_path / "comp.xml").write_text(decay(3, COMP, last=used))
    (tmp_path / "run.xml").write_text('<sedML xmlns="http://sed-ml.org/"/>')
    with zipfile.ZipFile(tmp_path / "two.omex", "w") as archive:
        archive.writestr("a.xml", decay())
        archive.writestr("b/c.sbml", decay())
    messages = {"comp.xml": "package", "run.xml": "SED-ML", "run.sedml": "SED-ML", "two.omex": "'b/c.sbml'.*unzip"}
    for name, message in messages.items():
        with pytest.raises(rnnsynth.InputError, match=f"{name}.*{message}"):
            rnnsynth.load_system(tmp_path / name)


def counter(events, version=(3, 2)):
    """x' = k from 0, with k = 1, and S at the concentration 6 in a compartment of the size 1."""
    document = libsbml.SBMLDocument(*version)
    model = document.createModel()

    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(1)
    cell.setConstant(False)

    species = model.createSpecies()
    species.setId("S")
    species.setCompartment("cell")
    species.setInitialConcentration(6)
    species.setConstant(False)
    species.setHasOnlySubstanceUnits(False)
    species.setBoundaryCondition(False)

    for name, value in {"x": 0, "k": 1, "first": 0}.items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
        parameter.setConstant(False)
    with_math(model.createInitialAssignment(), "k").setSymbol("first")
    with_math(model.createRateRule(), "k * first").setVariable("x")

    for trigger, values, options in events:
        event = add_event(model, trigger, values, options.get("delay"))
        event.getTrigger().setInitialValue(options.get("initial", True))
        event.getTrigger().setPersistent(options.get("persistent", True))
        event.setUseValuesFromTriggerTime(options.get("from_trigger", True))
        if "priority" in options:
            with_math(event.createPriority(), options["priority"])
    return document


EVENTS = {  # with x, or S, at t = 4
    "true before the start": ([("time >= 0", {"x": "10"}, {})], {"x": 4}),
    "false before the start": ([("time >= 0", {"x": "10"}, {"initial": False})], {"x": 14}),
    "an initial assignment stays": ([("time == 1", {"k": "3"}, {})], {"x": 10}),
    "repeats": ([("time > 0.5 && time % 0.7 == 0", {"x": "x + 10"}, {})], {"x": 54}),
    "values from the trigger": ([("time >= 1", {"x": "10 * x"}, {"delay": "2"})], {"x": 11}),
    "values from the moment": ([("time >= 1", {"x": "10 * x"}, {"delay": "2", "from_trigger": False})], {"x": 31}),
    "a parameter from the trigger": (
        [("time >= 1", {"x": "k"}, {"delay": "2"}), ("time >= 2", {"k": "5"}, {})],
        {"x": 6},
    ),
    "cancelled": ([("time >= 1 && time < 2", {"x": "0"}, {"delay": "2", "persistent": False})], {"x": 4}),
    "priorities": (
        [
            ("time >= 1", {"x": "x + 1"}, {"priority": "1", "from_trigger": False}),
            ("time >= 1", {"x": "10 * x"}, {"priority": "2", "from_trigger": False}),
        ],
        {"x": 14},
    ),
    "a compartment keeps its amounts": ([("time >= 1", {"cell": "3"}, {})], {"S": 2}),
}


@pytest.mark.parametrize("name", EVENTS)
def test_sbmls_rules_for_events(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    events, expected = EVENTS[name]
    system = opened(counter(events), duration=4)
    orbit = rnnsynth.synthesize(system, proofs=False).simulate(system.initial_states[0], 4)
    assert {key: orbit[key][-1] for key in expected} == pytest.approx(expected, abs=1e-4)


def test_a_delay_reaches_back_to_the_initial_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    document = counter([])
    document.getModel().getParameter("x").setValue(1)
    with_math(document.getModel().getRule("x"), "-delay(x, k)")
    network = rnnsynth.synthesize(opened(document, duration=2), proofs=False)
    assert network.simulate([1], 2)["x"][-1] == pytest.approx(-0.5, abs=5e-4)
