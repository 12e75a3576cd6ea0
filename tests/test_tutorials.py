"""The tutorials of the spiking networks and of the bifurcations, run from their pages."""

import re

import numpy as np
import pytest
from helpers import ROOT, scipy_orbit, van_der_pol

from rnnsynth.exporters.brian import import_brian2

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.* deprecated")]  # within Brian2


def run_page(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S):
        exec(code, names)
    return names


def test_from_equations_to_brian2(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    import_brian2().prefs.codegen.target = "numpy"  # which needs no compiler
    found = run_page("spiking.md")
    np.testing.assert_allclose(found["x"][::500], scipy_orbit(van_der_pol, [2, 0], found["t"][::500])[:, 0], atol=0.25)


def test_from_rest_to_firing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_page("bifurcations.md")
    hopfs = [each["value"] for each in found["found"]["system"] if each["kind"] == "hopf"]
    assert hopfs == pytest.approx([93.857618, 212.018816], abs=1e-5)
    assert np.ptp(found["rest"]["v"][-500:]) < 0.1 and np.ptp(found["ramp"]["v"][-500:]) > 60
