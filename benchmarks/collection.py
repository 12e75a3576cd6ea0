"""Every autonomous, bounded system without delay in dysts (Gilpin 2021), each given as a plain Python function."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

import rnnsynth
from benchmarks.common import OUTPUT, Row, scipy_orbit, timed, valid_time
from rnnsynth.files import write_csv

# Where numba is installed, dysts compiles its equations, and a compiled function cannot be traced.
with mock.patch("numba.njit", lambda function: function):
    from dysts import flows
    from dysts.systems import get_attractor_list

CAP = 20  # Lyapunov times: about as long as SciPy's reference holds
STARTS = 3
PATIENCE = 240  # seconds for one system, its reference included
PERIODS = 40  # of the orbit that the domain is found from


def names() -> list[str]:
    models = {name: getattr(flows, name)() for name in get_attractor_list("continuous_no_delay")}
    return [name for name, model in models.items() if not (model.nonautonomous or model.unbounded_indices)]


def measure(name: str) -> tuple:
    warnings.simplefilter("ignore")
    model = getattr(flows, name)()
    exponent, span = model.maximum_lyapunov_estimated, PERIODS * model.period

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        return model.rhs(y, t)

    try:
        system = rnnsynth.define_system(rate, initial_states=[model.ic], duration=span)
        network, seconds = timed(lambda: rnnsynth.synthesize(system, hidden_units=32 * len(model.ic), proofs=False))
    except rnnsynth.RnnsynthError as error:
        return name, 0.0, None, None, None, str(error)
    # The starts come after the orbit that the domain was found from.
    starts = scipy_orbit(rate, model.ic, np.append(0, span * (1.1 + 0.1 * np.arange(STARTS))), 1e-8)[1:]
    times = np.linspace(0, CAP / exponent, 2001)
    true, ours = (
        np.array([scipy_orbit(rate, start, times) for start in starts]),
        np.full((STARTS, 2001, len(model.ic)), np.nan),
    )
    for share in (1, 2, 4, 8, 16):  # a network that diverges late has still followed for a while
        try:
            ours[:, : 2000 // share + 1] = network.simulate(starts, times[2000 // share], step=times[1]).states
            break
        except rnnsynth.IntegrationError:
            continue
    metrics = network.metrics
    return (
        name,
        valid_time(times, true, ours, exponent),
        metrics["relative_error"],
        metrics["region"],
        seconds,
        metrics["method"],
    )


class TooSlow(BaseException):
    pass


def measure_in_time(name: str) -> tuple:
    def give_up(*_: object) -> None:
        raise TooSlow

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(PATIENCE)
    try:
        row = measure(name)
    except TooSlow:
        row = name, 0.0, None, None, None, f"not done within {PATIENCE} s"
    signal.alarm(0)
    print(*row, file=sys.stderr, flush=True)
    return row


def run() -> Iterator[Row]:
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        rows = list(pool.map(measure_in_time, names()))
    write_csv(OUTPUT / "dysts.csv", ["system", "valid_time", "relative_error", "region", "seconds", "method"], rows)
    valid = np.array([row[1] for row in rows])
    median, share = np.median(valid), (valid > 5).mean()
    yield Row(
        f"{len(rows)} dysts systems, 32 units a state: median valid time",
        f"{median:.1f} (capped at {CAP})",
        "15",
        median >= 15,
    )
    yield Row("Share above 5 Lyapunov times", f"{share:.0%}", "90%", share >= 0.9)
    yield Row("The others", ", ".join(f"{name} ({time:.1f})" for name, time, *_ in rows if time <= 5) or "none")
    yield Row("Median time to synthesize", f"{np.median([row[4] for row in rows if row[4]]):.0f} s")
