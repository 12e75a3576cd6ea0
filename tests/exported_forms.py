"""Each export in steps, run by the tool that will read it, as docs/reference/code.md describes.

A runner takes the network, a folder, a start, the inputs (K, k) and the export's options. It returns the states after
each of the K steps.
"""

import json
import shutil
import subprocess

import numpy as np
import pytest

import rnnsynth

STRICT = ["-std=c99", "-O1", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wdouble-promotion"]
MAIN = r"""
#include <stdio.h>
#include "plant.h"

static int read_into(plant_real *values, int count)
{
    double value;
    for (int i = 0; i < count; ++i) {
        if (scanf("%lf", &value) != 1) return 0;
        values[i] = (plant_real)value;
    }
    return 1;
}

int main(void)
{
    plant_real q[PLANT_STATES], row[1 + PLANT_INPUTS + PLANT_STATES];
    plant_state state;

    read_into(q, PLANT_STATES);
    plant_init(&state, q);
    while (read_into(row, 1 + PLANT_INPUTS + PLANT_STATES)) {
#ifdef PLANT_MEASURED
        plant_correct(&state, row + 1 + PLANT_INPUTS);
#endif
        plant_step(&state, row + 1);
        plant_outputs(&state, q);
        for (int i = 0; i < PLANT_STATES; ++i) printf("%.17g ", (double)q[i]);
    }
    return 0;
}
"""


def need_compiler():
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler, cc")


def run_built_c(folder, start, inputs, measurements=None):
    if measurements is None:
        measurements = np.full((len(inputs), len(start)), np.nan)
    rows = np.column_stack([np.arange(len(inputs)), inputs, measurements])
    text = " ".join(map(str, [*start, *rows.ravel()]))
    printed = subprocess.run([folder / "main"], input=text, capture_output=True, text=True, check=True).stdout
    return np.array(printed.split(), float).reshape(len(inputs), -1)


def in_c(network, folder, start, inputs, **options):
    need_compiler()
    rnnsynth.export(network, folder / "plant.c", **options)
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["cc", *STRICT, "-o", "main", "main.c", "plant.c", "-lm"], cwd=folder, check=True)
    return run_built_c(folder, start, inputs)


def run_built_fmu(path, start, inputs, step, kind):
    import fmpy

    variables = fmpy.read_model_description(path).modelVariables
    states = [variable.name for variable in variables if variable.causality == "output"]
    names = [variable.name for variable in variables if variable.causality == "input"]

    # Two rows at one time are a jump.
    times = step * np.arange(len(inputs) + 1)
    signals = np.rec.fromarrays(
        [times.repeat(2)[1:-1], *np.transpose(inputs).repeat(2, axis=1)], [(name, float) for name in ["time", *names]]
    )
    result = fmpy.simulate_fmu(
        path,
        fmi_type=kind,
        stop_time=times[-1],
        output_interval=step,
        start_values=dict(zip(states, start)),
        input=signals if names else None,
        relative_tolerance=1e-9,
        record_events=False,
        validate=False,
    )
    return np.column_stack([np.interp(times[1:], result["time"], result[name]) for name in states])


def in_fmu(network, folder, start, inputs, **options):
    from fmpy.validation import validate_fmu

    need_compiler()
    rnnsynth.export(network, folder / "plant.fmu", **options)
    assert validate_fmu(folder / "plant.fmu") == []
    return run_built_fmu(folder / "plant.fmu", start, inputs, options["step"], "CoSimulation")


def as_outputs(names, states, start):
    """Return what the network's outputs, such as log(x), are at that start."""
    known = dict(zip(states, start)) | {"cos": np.cos, "sin": np.sin, "log": np.log}
    return np.array([known[name] if name in states else eval(name, known) for name in names])


def in_onnx(network, folder, start, inputs, **options):
    import onnx
    import onnxruntime

    rnnsynth.export(network, folder / "plant.onnx", **options)
    onnx.checker.check_model(folder / "plant.onnx", full_check=True)
    session = onnxruntime.InferenceSession(folder / "plant.onnx")
    meta = {key: json.loads(text) for key, text in session.get_modelmeta().custom_metadata_map.items()}
    assert meta["step"] == options["step"]

    precision = options.get("precision", "float64")
    state = np.dot(meta["init_matrix"], as_outputs(meta["init_from"], meta["states"], start)) + meta["init_offset"]
    state = np.tile(state + np.dot(meta["init_inputs"], inputs[0]), (2, 1)).astype(precision)
    rows = []
    for u in inputs:
        state, outputs = session.run(None, {"state": state, "inputs": np.tile(u, (2, 1)).astype(precision)})
        rows.append(outputs[1])
    return np.array(rows, float)


def in_casadi(network, _, start, inputs, step):
    """This one returns the network's outputs, and not the states that they stand for."""
    import casadi

    field = rnnsynth.to_casadi(network)
    x = casadi.SX.sym("x", field.size1_in(0))
    u = casadi.SX.sym("u", field.size1_in(1))
    tolerances = {"abstol": 1e-10, "reltol": 1e-10}
    solver = casadi.integrator("solver", "cvodes", {"x": x, "p": u, "ode": field(x, u)}, 0, step, tolerances)
    state = field.init_matrix @ as_outputs(network.outputs, network.states, start) + field.init_offset
    state = state + field.init_inputs @ inputs[0]
    rows = []
    for held in inputs:
        state = solver(x0=state, p=held)["xf"]
        rows.append(np.array(state)[: len(network.outputs), 0])
    return np.array(rows)


FILES = {"C": in_c, "FMU": in_fmu, "ONNX": in_onnx}
FORMS = FILES | {"CasADi": in_casadi}
