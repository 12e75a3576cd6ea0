"""The exported C beside a plain loop and ONNX Runtime, and the Silverbox's network on an emulated Cortex-M4.

The second part needs the Silverbox's records in the folder that RNNSYNTH_DATA names, and Debian's gcc-arm-none-eabi,
libnewlib-arm-none-eabi and qemu-system-arm.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd

import rnnsynth
from benchmarks.common import Row, scipy_orbit, timed

STEP = 0.01
STEPS = 2000
REPEATS = 30  # of the whole run, of which the quickest counts
TURNS = 8  # that the two programs take, since a shared machine's speed changes from second to second
FLAGS = ("-O2", "-O3 -march=native")  # both sides get the same
WARMUP = 50  # rows of a test record

# The textbook form: RK4 on the n outputs, with the library's tanh.
PLAIN = """
#include <math.h>
#include "plant.h"
enum { N = 2, M = %(m)d };
static const double A[N][M] = {%(A)s}, B[M][N] = {%(B)s}, B_IN[M] = {%(B_in)s}, THETA[M] = {%(theta)s};
static const double D[N] = {%(D)s}, TAU = %(tau)r;

static void rates(const double *x, double u, double *out)
{
    for (int i = 0; i < N; ++i) out[i] = D[i] * u - x[i] / TAU;
    for (int j = 0; j < M; ++j) {
        const double activity = tanh(B[j][0] * x[0] + B[j][1] * x[1] + B_IN[j] * u + THETA[j]);
        for (int i = 0; i < N; ++i) out[i] += A[i][j] * activity;
    }
}

void plant_init(plant_state *state, const double *q) { state->x[0] = q[0], state->x[1] = q[1]; }

void plant_outputs(const plant_state *state, double *q) { q[0] = state->x[0], q[1] = state->x[1]; }

void plant_step(plant_state *state, const double *u)
{
    const double h = PLANT_STEP;
    double *x = state->x, k1[N], k2[N], k3[N], k4[N], y[N];
    rates(x, *u, k1);
    for (int i = 0; i < N; ++i) y[i] = x[i] + h / 2 * k1[i];
    rates(y, *u, k2);
    for (int i = 0; i < N; ++i) y[i] = x[i] + h / 2 * k2[i];
    rates(y, *u, k3);
    for (int i = 0; i < N; ++i) y[i] = x[i] + h * k3[i];
    rates(y, *u, k4);
    for (int i = 0; i < N; ++i) x[i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]);
}
"""
TIMER = """
#include <stdio.h>
#include <time.h>
#include "plant.h"
static const plant_real INPUTS[] = {%(inputs)s};
static plant_real states[%(steps)d][2];

int main(void)
{
    double least = 1e9;
    for (int repeat = 0; repeat < %(repeats)d; ++repeat) {
        const plant_real start[2] = {2, 0};
        plant_state state;
        struct timespec before, after;
        plant_init(&state, start);
        clock_gettime(CLOCK_MONOTONIC, &before);
        for (int step = 0; step < %(steps)d; ++step) {
            plant_step(&state, INPUTS + step);
            plant_outputs(&state, states[step]);
        }
        clock_gettime(CLOCK_MONOTONIC, &after);
        const double seconds = after.tv_sec - before.tv_sec + 1e-9 * (after.tv_nsec - before.tv_nsec);
        least = seconds < least ? seconds : least;
    }
    printf("%%g", least);
    for (int step = 0; step < %(steps)d; ++step) printf(" %%.17g %%.17g", states[step][0], states[step][1]);
}
"""

# It corrects the state over the warm-up, and then runs free. Semihosting carries its result to the host.
ON_THE_BOARD = """
#include <stdio.h>
#include <stdlib.h>
#include "plant.h"
static const float U[] = {%(u)s}, Y[] = {%(y)s};
extern void _start(void);

static void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xF << 20; /* turns the floating-point unit on */
    __asm volatile("dsb\\n isb");
    _start();
}
__attribute__((section(".vectors"), used)) static void (*const VECTORS[])(void) = {(void (*)(void))0x20100000, reset};

int main(void)
{
    plant_state state;
    double squares = 0;
    float y;
    plant_init(&state, Y);
    for (int row = 0; row + 1 < %(rows)d; ++row) {
        if (row < %(warmup)d) plant_correct(&state, Y + row);
        for (int part = 0; part < %(parts)d; ++part) {
            const float u = U[row] + (part + 0.5f) / %(parts)d * (U[row + 1] - U[row]);
            plant_step(&state, &u);
        }
        plant_outputs(&state, &y);
        if (row + 1 >= %(warmup)d) squares += (double)(y - Y[row + 1]) * (y - Y[row + 1]);
    }
    printf("%%.9g %%u\\n", squares / (%(rows)d - %(warmup)d), (unsigned)sizeof state);
    exit(0);
}
"""
CORTEX_M4 = "arm-none-eabi-gcc -O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
PARTS = 16  # steps in a row of the Silverbox. Its input was joined by lines, which so many held values come close to


def _literals(values: np.ndarray) -> str:
    return ", ".join(map(repr, np.ravel(values).tolist()))


def _output(command: str, folder: Path) -> str:
    return subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, check=True).stdout


def _true_orbit(inputs: np.ndarray) -> np.ndarray:
    rows = [np.array([2.0, 0.0])]
    for u in inputs:
        rate = lambda _, q, u=u: [q[1], (1 - q[0] ** 2) * q[1] - q[0] + u]  # noqa: E731
        rows.append(scipy_orbit(rate, rows[-1], np.array([0, STEP]))[-1])
    return np.array(rows[1:])


def _timed_c(folder: Path, source: str, flags: str, true: np.ndarray) -> tuple[float, float]:
    """Return the nanoseconds of one step, and the largest distance from the true orbit."""
    _output(f"cc {flags} -o timer timer.c {source} -lm", folder)
    seconds, *states = map(float, _output("./timer", folder).split())
    return 1e9 * seconds / STEPS, float(np.abs(np.reshape(states, (-1, 2)) - true).max())


def _timed_onnx(network: rnnsynth.Network, folder: Path, batch: int) -> float:
    """Return the nanoseconds of one step for one member of a batch, on one thread."""
    rnnsynth.export(network, folder / "plant.onnx", step=STEP)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "plant.onnx", options)
    size = len(json.loads(session.get_modelmeta().custom_metadata_map["init_offset"]))
    feed = {"state": np.ones((batch, size)), "inputs": np.zeros((batch, 1))}
    seconds = min(timed(lambda: [session.run(None, feed) for _ in range(100)])[1] for _ in range(5))
    return 1e9 * seconds / 100 / batch


def speed(folder: Path) -> Iterator[Row]:
    equations = {"x": "v", "v": "(1 - x^2) * v - x + u"}
    system = rnnsynth.define_system(equations, inputs={"u": [-1, 1]}, initial_states=[[2, 0]], duration=20)
    inputs = np.sin(1.3 * STEP * np.arange(STEPS))
    true = _true_orbit(inputs)
    (folder / "timer.c").write_text(TIMER % {"inputs": _literals(inputs), "steps": STEPS, "repeats": REPEATS})

    for max_weight in (None, 100):
        network = rnnsynth.synthesize(system, max_weight=max_weight, proofs=False)
        assert network.c is None and not network.E.any()
        weights = {name: _literals(getattr(network, name)) for name in ("A", "B", "B_in", "theta", "D")}
        (folder / "plain.c").write_text(PLAIN % (weights | {"m": network.hidden_units, "tau": network.tau}))
        rnnsynth.export(network, folder / "plant.c", step=STEP)

        subject = f"Driven Van der Pol, {network.hidden_units} units"
        for flags in FLAGS:
            turns = [[_timed_c(folder, name, flags, true) for name in ("plain.c", "plant.c")] for _ in range(TURNS)]
            (plain, plain_error), (ours, error) = np.min(turns, axis=0)
            result = (
                f"{ours:.0f} ns against {plain:.0f}: {plain / ours:.1f} times; errors {error:.1e}, {plain_error:.1e}"
            )
            yield Row(f"{subject}, {flags}", result, "3 times", plain >= 3 * ours and error <= 1.1 * plain_error)
        alone, in_batch = (_timed_onnx(network, folder, batch) for batch in (1, 1000))
        yield Row(f"{subject}, ONNX Runtime", f"{alone:.0f} ns alone, and {in_batch:.0f} in a batch of 1,000")


def _memory(folder: Path) -> tuple[int, int]:
    """Return the export's bytes of flash, and at most its bytes of stack: those of all its functions together."""
    _output(f"{CORTEX_M4} -fstack-usage -c plant.c", folder)
    text, data, uninitialised = map(int, _output("arm-none-eabi-size plant.o", folder).split()[6:9])
    assert not data and not uninitialised, "it has global state"
    stack = sum(int(line.split("\t")[1]) for line in (folder / "plant.su").read_text().splitlines())
    return text, stack


def microcontroller(data: Path, folder: Path) -> Iterator[Row]:
    recording = rnnsynth.load_recording(next(data.rglob("silverbox_train.csv")), inputs=["u"])
    network = rnnsynth.synthesize(recording)
    tests = [pd.read_csv(path) for path in sorted(data.rglob("silverbox_test*.csv"))]
    rnnsynth.export(network, folder / "plant.c", step=np.diff(tests[0]["t"]).mean() / PARTS, precision="float32")
    flash, stack = _memory(folder)

    for number, test in enumerate(tests, 1):
        parts = {"u": _literals(test["u"]), "y": _literals(test["y"]), "rows": len(test)}
        (folder / "board.c").write_text(ON_THE_BOARD % (parts | {"warmup": WARMUP, "parts": PARTS}))
        linking = "--specs=rdimon.specs -Wl,--section-start=.vectors=0"
        _output(f"{CORTEX_M4} {linking} -o board.elf board.c plant.o -lm", folder)
        emulator = "qemu-system-arm -M mps2-an386 -nographic -monitor none -nic none -semihosting -kernel board.elf"
        mean_square, state_bytes = _output(emulator, folder).split()

        there = 1e3 * np.sqrt(float(mean_square))
        here = 1e3 * network.predict(test, warmup=WARMUP).errors["network"]["y"]
        result = f"{there:.3f} mV, against {here:.3f} in predict"
        yield Row(f"Silverbox test {number} in float32 on a Cortex-M4", result, "within 10%", there <= 1.1 * here)
    memory = f"{flash} of flash; {state_bytes} of state and at most {stack} of stack"
    yield Row(f"Its bytes, with {network.hidden_units} units", memory)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from speed(Path(folder))
        data = os.environ.get("RNNSYNTH_DATA")
        if data and shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm"):
            yield from microcontroller(Path(data), Path(folder))
        else:
            yield Row("The Silverbox on a Cortex-M4", "not run: it needs the records, the compiler and the emulator")
