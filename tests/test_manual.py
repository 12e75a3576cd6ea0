"""Every code block of the manual and every script of the gallery runs, and the reference follows the code."""

import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from exported_forms import need_compiler
from helpers import ROOT, scipy_orbit, van_der_pol

import rnnsynth
from docs.tools.pages import EXAMPLES, PAGES, blocks, run_example, run_page
from docs.tools.tables import renewed
from rnnsynth.activations import ACTIVATIONS
from rnnsynth.choices import Choices
from rnnsynth.exporters.brian import import_brian2
from rnnsynth.expressions.functions import FUNCTIONS
from rnnsynth.recordings.options import RecordingSpec
from rnnsynth.systems.spec import EventSpec, SystemSpec

pytestmark = pytest.mark.filterwarnings("ignore:.* deprecated")  # within Brian2


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
    ACTIVATIONS.pop("erf", None)


def text(page):
    return (ROOT / page).read_text()


def readme(found):
    np.testing.assert_allclose(
        found["network"].simulate([1, 0], 20).states[-1], scipy_orbit(van_der_pol, [1, 0], [0, 20])[-1], atol=1e-4
    )


def tutorial(found):
    assert found["network"].metrics["orbits_followed"] and Path("figures/time_series.png").exists()
    np.testing.assert_allclose(pd.read_csv("orbit.csv")["v"], found["orbit"]["v"], atol=1e-8)


def trials(found):
    assert (np.sign(found["trials"]["x"][[0, -1], -1]) == [-1, 1]).all() and found["trials"].error < 1e-3
    assert found["far"].error > 1e-3 and Path("left/run.png").exists() and pd.read_csv("left.csv")["x"].iloc[-1] < -0.9


def models(_):
    orbit = pd.read_csv("orbit.csv")
    np.testing.assert_allclose(orbit[["S", "ES", "P"]].sum(axis=1), 1, atol=1e-4)


def recordings(found):
    assert found["prediction"].errors["network"]["y"] < 0.5 * found["prediction"].errors["linear"]["y"]


def events(found):
    for orbit, dose, times in ((found["usual"], 100, range(2, 63, 12)), (found["split"], 50, range(2, 69, 6))):
        since = orbit.t[:, None] - np.array(times)
        np.testing.assert_allclose(orbit["gut"], (dose * np.exp(-since) * (since >= 0)).sum(axis=1), atol=1e-2)


def delays(found):
    t, rest = found["orbit"].t, 2 * 1.2 / (1 + 1.2**10)  # within the first lag, x relaxes to that value
    np.testing.assert_allclose(found["orbit"]["x"][t < 17], (rest + (1.2 - rest) * np.exp(-0.1 * t))[t < 17], atol=1e-3)


def noise(_):
    assert pd.read_csv("trials.csv").groupby("trial")["x"].last().abs().mean() == pytest.approx(1, abs=0.1)


def bifurcations(found):
    hopfs = [each["value"] for each in found["found"]["system"] if each["kind"] == "hopf"]
    assert hopfs == pytest.approx([93.857618, 212.018816], abs=1e-5)
    assert np.ptp(found["rest"]["v"][-500:]) < 0.1 and np.ptp(found["ramp"]["v"][-500:]) > 60


def robust(_):
    assert rnnsynth.load("net.npz").metrics["orbits_followed"] and Path("data.h5").exists()


def circuits(found):
    np.testing.assert_allclose(found["run"]["x"], -0.4 + 0.9 * np.exp(-found["run"].t), atol=0.1)


def decision(found):
    weights = found["network"].dense()["W"][2:, 2:]
    assert (weights[:, :80] >= 0).all() and (weights[:, 80:] <= 0).all()
    assert found["attending"][0] < 0.2 and found["attending"][-1] > 0.8 and np.ptp(found["ignoring"]) < 0.25
    assert found["left_wins"]["left"] > 0.9 and np.mean(found["silenced"]) < np.mean(found["attending"]) - 0.05


def spiking(found):
    np.testing.assert_allclose(found["x"][::500], scipy_orbit(van_der_pol, [2, 0], found["t"][::500])[:, 0], atol=0.25)
    for key in ("in_norse", "in_snntorch"):
        np.testing.assert_allclose(found[key][0], scipy_orbit(van_der_pol, [2, 0], [0, 1])[-1], atol=0.15)


def control(found):
    assert found["errors"]["network"] < 0.8 * found["errors"]["linear model"]
    assert float(Path("level.txt").read_text()) == pytest.approx(0.7**4, abs=0.02)


def mlflow(found):
    assert found["table"]["t"].iloc[-1] == 20


def spec(_):
    assert rnnsynth.load_system("forced.yaml").states == ("x", "v", "f", "g")


def recording_files(_):
    t = np.arange(100.0)
    for name in ("monday", "tuesday", "friday"):
        pd.DataFrame({"t": t, "current": np.sin(t), "y": np.cos(t / 5)}).to_csv(f"{name}.csv", index=False)
    assert rnnsynth.load_recording("bench.yaml").inputs == ("current",)
    with pytest.raises(rnnsynth.InputError, match="load_system"):
        rnnsynth.load_recording(ROOT / "config/systems/lorenz.yaml")


CHECKS = {
    "README.md": readme,
    "docs/start/tutorial.md": tutorial,
    "docs/reference/spec.md": spec,
    "docs/reference/recordings.md": recording_files,
} | {
    f"docs/guides/{check.__name__}.md": check
    for check in (
        trials,
        models,
        recordings,
        events,
        delays,
        noise,
        bifurcations,
        robust,
        circuits,
        decision,
        spiking,
        control,
        mlflow,
    )
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(kind != "text" for kind, _ in blocks(page))])
def test_a_page_runs(page):
    if "\ncc " in text(page):
        need_compiler()
    if "import norse" in text(page):
        pytest.importorskip("norse")
        pytest.importorskip("snntorch")
    if "brian2" in text(page):
        import_brian2().prefs.codegen.target = "numpy"  # which needs no compiler
    found = run_page(page)  # which raises if a block or a command fails
    if page in CHECKS:
        CHECKS[page](found)


SHOWN = {
    "lorenz": lambda found: np.abs(found["orbit"]["x"] - found["true"][0])[found["orbit"].t < 20].max() < 0.1,
    "pendulum": lambda found: set(np.round(found["orbits"]["phi"][:, -1] / (2 * np.pi))) == {0, 1, 2, 3, 4},
    "epidemic": lambda found: (
        np.interp(10, found["orbit"].t, found["orbit"]["I"]) == pytest.approx(1e-6 * np.exp(3), rel=1e-3)
    ),
    "double_well": lambda found: (
        np.mean(found["trials"]["x"] ** 2)
        == pytest.approx(np.trapezoid(found["x"] ** 2 * found["density"], found["x"]), rel=0.02)
    ),
    "coupled_neurons": lambda found: np.abs(found["orbit"]["a_w"] - found["orbit"]["b_w"])[-200:].max() < 0.2,
    "faults": lambda found: (
        found["errors"]["robust"]["stress_weights_1pc"] < 0.1 < found["errors"]["precise"]["stress_weights_1pc"]
    ),
    "predator_prey": lambda found: np.abs(found["orbit"]["prey"] - found["true"][0]).max() < 0.2,
    "delayed_growth": lambda found: np.ptp(found["orbit"]["n"][-400:]) > 1.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_shows_what_the_gallery_says(name):
    assert f"gallery_{name}.png" in text("docs/start/gallery.md")
    assert SHOWN[name](run_example(name))


@pytest.mark.parametrize("page", PAGES)
def test_tables_are_current_and_links_lead_somewhere(page):
    assert renewed(text(page)) == text(page), "run python -m docs.tools.tables"
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text(page))
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []


def broken_rows(page_text):
    """Return the rows that do not fit their table, or that stand in none."""
    prose = re.sub(r"^```.*?^```$", "", page_text, flags=re.S | re.M)
    broken = []
    for table in re.findall(r"(?:^\|.*\n?)+", prose, re.M):
        head, *rows = table.splitlines()
        if not rows or not re.fullmatch(r"\|( *:?-+:? *\|)+", rows[0]):
            broken.append(head)
            continue
        bars = [len(re.findall(r"(?<!\\)\|", row)) for row in (head, *rows)]
        broken += [row for row, count in zip(rows, bars[1:]) if count != bars[0]]
    return broken


@pytest.mark.parametrize("page", PAGES)
def test_every_row_fits_its_table(page):
    assert broken_rows(text(page)) == []


@pytest.mark.parametrize(
    ("rest", "broken"),
    [
        ("| 1 | a \\| b |\n", []),
        ("| 1 | 2 | 3 |\n", ["| 1 | 2 | 3 |"]),
        ("| 1 |\n", ["| 1 |"]),
        ("| 1 | 2 |\n\n| 3 | 4 |\n", ["| 3 | 4 |"]),
    ],
)
def test_a_broken_table_is_noticed(rest, broken):
    assert broken_rows("| x | y |\n|---|---|\n" + rest) == broken


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("settings", Choices.model_fields),
        ("spec", [*SystemSpec.model_fields, *EventSpec.model_fields, *FUNCTIONS]),
        ("recordings", RecordingSpec.model_fields),
    ],
)
def test_every_key_and_function_is_documented(page, names):
    assert [name for name in names if not re.search(rf"`{name}[`(]", text(f"docs/reference/{page}.md"))] == []


def test_the_api_page_has_the_public_api():
    listed = re.findall(r"^::: \S+\.(\w+)$", text("docs/reference/python.md"), re.M)
    assert sorted([*listed, "__version__"]) == sorted(rnnsynth.__all__)


def test_the_papers_equations_lead_to_code():
    names = re.findall(r"`(\w+(?:\.\w+)+)`", text("docs/method/equations.md"))
    assert names and all(pkgutil.resolve_name(f"rnnsynth.{name}") for name in names)
