"""The report, the summary and the dashboard in a real browser, in a laptop's window."""

import subprocess

import pytest
from browser import PROGRAMS, free_port, opened_browser
from helpers import DECAY, command, workflow

from rnnsynth.figures.style import number
from rnnsynth.files import rounded_down, rounded_up

needs_chromium = pytest.mark.skipif(not all(PROGRAMS), reason="needs chromium and chromedriver")

# Whether the smallest element with that text lies within the window, and under no other element.
IS_IN_VIEW = """
const holds = element => element.textContent.includes(arguments[0]);
const all = [...document.querySelectorAll("body :not(script)")];
return all.filter(element => holds(element) && ![...element.children].some(holds)).some(element => {
    const box = element.getBoundingClientRect();
    const corners = [[box.left + 2, box.top + 4], [box.right - 2, box.bottom - 4]];
    return box.width > 0 && corners.every(([x, y]) => element.parentElement.contains(document.elementFromPoint(x, y)));
});
"""
# The numbers with an exponent, each with the count of the lines that it lies on.
LINES_OF_NUMBERS = """
const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), lines = [];
while (walker.nextNode()) for (const found of walker.currentNode.data.matchAll(/\\d[\\d.]*e-\\d+/g)) {
    const range = new Range();
    range.setStart(walker.currentNode, found.index);
    range.setEnd(walker.currentNode, found.index + found[0].length);
    lines.push(new Set([...range.getClientRects()].map(box => box.top)).size);
}
return lines;
"""


def test_printed_bounds_are_rounded_outwards_and_figures_have_no_computer_notation():
    assert (rounded_down(15.07), rounded_down(0.3), rounded_up(1.201e-3)) == ("15", "0.3", "0.00121")
    assert [number(value) for value in (1e6, -2.5e-7, -0.0, 40.0)] == ["10⁶", "−2.5 × 10⁻⁷", "0", "40"]


def check_summary(browser, path, heading):
    browser.open(path.as_uri())
    assert browser.run(IS_IN_VIEW, heading)
    for width in range(1280, 300, -35):  # so that the lines end in other places
        browser.run(f"document.body.style.width = '{width}px'")
        assert set(browser.run(LINES_OF_NUMBERS)) == {1}


@needs_chromium
@pytest.mark.slow
def test_the_papers_report_opens_with_its_verdict(tmp_path):
    config = ("systems=fixed_point", "recipes=paper", "samples=2000", "proofs=false", "figures=false")
    workflow(tmp_path, *config)
    workflow(tmp_path, *config, flags=["--report", "report.html"])
    with opened_browser() as browser:
        check_summary(browser, tmp_path / "results/summary.html", "Recipe paper reproduces 0 of the 1 example")
        browser.open((tmp_path / "report.html").as_uri())
        browser.wait_for("return document.querySelector('#rulegraph svg, #rulegraph canvas')")
        for height in (800, 300):  # in the second, the graph of rules is taller than the window
            browser.resize(1280, height)
            assert browser.run(IS_IN_VIEW, "Recipe paper reproduces 0 of the 1 example")


@needs_chromium
@pytest.mark.long
def test_a_sweeps_report_and_dashboard_open_with_their_results(tmp_path):
    (tmp_path / "decay.yaml").write_text(DECAY)
    (tmp_path / "s.yaml").write_text("systems: [decay.yaml]\nproofs: false\ngrid: {hidden_units: [6, 12]}\n")
    workflow(tmp_path, "sweep=s.yaml")
    said = workflow(tmp_path, "sweep=s.yaml", flags=["--report", "report.html"])
    report = (tmp_path / "report.html").read_text()
    assert "Missing metadata" not in said and "orbits.png" in report
    assert "dynamics.png" not in report and "RunFiles(" not in report and "Member(folder" not in report

    words = command("dashboard", "--port", free_port())
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(words, cwd=tmp_path, **pipes) as server, opened_browser() as browser:
        try:
            check_summary(browser, tmp_path / "results/sweeps/s/summary.html", "All runs")
            browser.open((tmp_path / "report.html").as_uri())
            assert browser.wait_for(IS_IN_VIEW, "2 runs: 0 failed, and 2 passed")
            server.stdout.readline()
            browser.open(server.stdout.readline().split()[-1])
            assert browser.wait_for(IS_IN_VIEW, "hidden_units=12") and browser.wait_for(IS_IN_VIEW, "log10_trial_error")
        finally:
            server.terminate()
        assert server.stdout.read() == ""
