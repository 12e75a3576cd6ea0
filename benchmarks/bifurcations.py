"""Special points beside AUTO's, which needs Debian's auto-07p and gfortran.

AUTO starts from one fixed point of each of our branches, and finds everything else itself. Without a Hopf
point it also gets a cycle from SciPy. It calls the end of a branch of cycles on a Hopf point a fold, which is left out.
"""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sympy
from scipy.signal import find_peaks

import rnnsynth
from benchmarks.bifurcation_models import MODELS, system_of
from benchmarks.common import Row, scipy_orbit, timed

_EQUATIONS = """subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
implicit double precision (a-h, o-z)
dimension u(*), icp(*), par(*), f(*), dfdu(*), dfdp(*)
{}
end
""" + "".join(f"subroutine {name}\nend\n" for name in ("stpnt", "bcnd", "icnd", "fopt", "pvls"))
_SCRIPT = """
import json
task, found = json.load(open("task.json")), []
low, high = task["range"]
common = dict(NMX=1500, NPR=9999, EPSL=1e-10, EPSU=1e-10, EPSS=1e-9, ILP=1, ISP=2, ITMX=20, NTST=120, NCOL=4, MXBF=0)
step = dict(DS=task["step"] / 10, DSMIN=task["step"] / 1e6, DSMAX=task["step"])

def note(branches, kinds):
    for label, kind in kinds.items():
        found.extend([kind, point["PAR(1)"], point] for point in branches(label))

def cycles(start, doublings, **more):
    stop = {1: [low, high], 11: 6 * start["PAR(11)"]}
    branches = run(start, IPS=2, ICP=[1, 11], UZSTOP=stop, SP=["BP0"], **dict(common, **step, **more))
    note(branches, {"LP": "cycle_fold", "PD": "period_doubling", "TR": "torus"})
    for point in branches("PD") if doublings < 2 else []:
        cycles(point, doublings + 1, ISW=-1)

if task["cycle"]:
    given = dict(e="model", dat="cycle", IRS=0, PAR={1: low}, NDIM=len(task["starts"][0][1]))
    branches = run(IPS=2, ICP=[1, 11], UZSTOP={1: high}, **given, **common, **step)
    note(branches, {"LP": "cycle_fold", "PD": "period_doubling", "TR": "torus"})
    for point in branches("PD"):
        cycles(point, 1, ISW=-1)

for value, state in task["starts"]:
    for sign in (1, -1):
        given = dict(U=dict(enumerate(state, 1)), PAR={1: value}, NDIM=len(state), UZSTOP={1: [low, high]})
        signed = dict(step, DS=sign * step["DS"])
        branches = run(e="model", dat="", IPS=1, IRS=0, ICP=[1], **given, **dict(common, **signed))
        before = [value for kind, value, _ in found if kind == "hopf"]
        note(branches, {"LP": "fold", "HB": "hopf", "BP": "branch_point"})
        for point in branches("HB"):
            if all(abs(point["PAR(1)"] - each) > 1e-6 for each in before):
                cycles(point, 0, ISW=1)
json.dump([each[:2] for each in found], open("found.json", "w"))
"""


def last_cycle(rates: list[Any], symbols: list[Any], value: float, start: list[float], duration: float) -> np.ndarray:
    """Rows of time and states, between the last two peaks of a long orbit."""
    field, times = sympy.lambdify(symbols, rates, dummify=True), np.linspace(0, duration, 20_000)
    orbit = scipy_orbit(lambda _, x: field(*x, value), start, times, 1e-9)
    rows = slice(*find_peaks(orbit[:, 0])[0][-2:] + [0, 1])
    return np.column_stack([times[rows] - times[rows][0], orbit[rows]])


def auto_points(name: str, ours: dict[str, Any]) -> list[tuple[str, float]]:
    equations, parameter, _, limits, start, duration = MODELS[name]
    symbols = {state: sympy.Symbol(f"u({row})") for row, state in enumerate(equations, 1)} | {
        parameter: sympy.Symbol("par(1)")
    }
    rates = [sympy.sympify(text, symbols) for text in equations.values()]
    lines = [sympy.fcode(rate, f"f({row})", source_format="free", standard=95) for row, rate in enumerate(rates, 1)]
    table = pd.DataFrame(ours["branches"]).query("source == 'system' and kind == 'fixed_point'")
    rows = [each.iloc[len(each) // 3] for _, each in table.groupby("branch")]
    states = [f"{state}_min" for state in equations]
    step = float(np.hypot(np.ptp(limits), np.ptp(table[states], axis=0).max())) / 150
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.f90").write_text(_EQUATIONS.format("\n".join(lines)))
        Path(folder, "script.auto").write_text(_SCRIPT)
        starts = [(row["value"], row[states].tolist()) for row in rows]
        kinds = {each["kind"] for each in ours["system"]}
        if cycle := "period_doubling" in kinds and "hopf" not in kinds:
            np.savetxt(Path(folder, "cycle.dat"), last_cycle(rates, list(symbols.values()), limits[0], start, duration))
        task = {"range": limits, "step": step, "starts": starts, "cycle": cycle}
        Path(folder, "task.json").write_text(json.dumps(task))
        done = subprocess.run(
            ["auto-07p", "script.auto"],
            cwd=folder,
            capture_output=True,
            text=True,
            env={"PATH": "/usr/bin:/bin", "HOME": folder},
        )
        if not Path(folder, "found.json").exists():
            raise RuntimeError(done.stdout[-2000:] + done.stderr[-2000:])
        found = json.loads(Path(folder, "found.json").read_text())
    at_hopf = distances([("hopf", value) for _, value in found], found)
    return [
        (kind, value)
        for (kind, value), gap in zip(found, at_hopf)
        if kind != "cycle_fold" or gap > 1e-6 * np.ptp(limits)
    ]


def distances(points: list[tuple[str, float]], others: list[tuple[str, float]]) -> list[float]:
    """From each to the nearest of its kind."""
    return [min((abs(value - at) for its, at in others if its == kind), default=np.inf) for kind, value in points]


def compared(name: str, network: rnnsynth.Network, before: float) -> Row:
    found, seconds = timed(lambda: rnnsynth.bifurcations(network))
    ours, theirs = [(each["kind"], each["value"]) for each in found["system"]], auto_points(name, found)
    width, unpaired = np.ptp(found["range"]), len(found["system"]) + len(found["network"]) - 2 * len(found["pairs"])
    apart, shift = max(distances(ours, theirs)) / width, max(each["shift"] for each in found["pairs"])
    alone = sorted(
        {f"{kind} at {value:.6g}" for (kind, value), gap in zip(theirs, distances(theirs, ours)) if gap > 1e-6 * width}
    )
    kinds = ", ".join(kind for kind, _ in ours)
    result = f"{kinds}: {apart:.0e} from AUTO's; the network {shift:.0e}; {before + seconds:.0f} s"
    result += f"; only AUTO has {', '.join(alone)}" * bool(alone) + f"; {unpaired} unpaired" * bool(unpaired)
    return Row(name, result, "1e-6, 1e-4", apart < 1e-6 and shift < 1e-4 and not alone and not unpaired)


def run() -> Iterator[Row]:
    if not shutil.which("auto-07p"):
        yield Row("Special points beside AUTO's", "not run: install auto-07p")
        return
    for name in MODELS:
        yield compared(name, *timed(lambda: rnnsynth.synthesize(system_of(name), proofs=False)))  # noqa: B023
