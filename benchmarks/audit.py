"""What the audit and the fresh trials cost, and whether anything raises a false alarm.

The systems are the paper's examples, textbook models and BioModels. RNNSYNTH_DATA is as for `models.py`.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import rnnsynth
from benchmarks.common import Row
from benchmarks.textbook_models import MODELS
from benchmarks.textbooks import rates_of
from rnnsynth.meter import processor_time
from rnnsynth.paper import PRINTED
from rnnsynth.pipeline import integrate
from rnnsynth.training.precise import trials

AUDITING = ((integrate, "audit"), (integrate, "as_saved"))
TRYING = ((integrate, "fresh_trials"),)
TRAINING = ((trials, "network_trials"),)


class Result(NamedTuple):
    audit_share: float  # its seconds over all others
    trial_share: float
    trainer_share: float  # of the trainer's own trials
    followed: bool
    alarm: bool  # the fitted system is followed, and the audit objects
    check_alarm: bool  # the orbits are followed, and yet `simulate` warns of them
    good_trials: bool  # `trial_error` is within the limit


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """With its processor time, which leaves out compiling."""
    began = processor_time()
    return work(), processor_time() - began


def measure(name: str, make: Callable[[], rnnsynth.System]) -> Result:
    warnings.simplefilter("ignore")
    spent, system = [0.0, 0.0, 0.0], make()

    def counted(kind: int, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        result, seconds = timed(lambda: function(*arguments, **options))
        spent[kind] += seconds
        return result

    with ExitStack() as stack:
        for kind, functions in enumerate((AUDITING, TRYING, TRAINING)):
            for module, function in functions:
                watched = partial(counted, kind, getattr(module, function))
                stack.enter_context(mock.patch.object(module, function, watched))
        network, seconds = timed(lambda: rnnsynth.synthesize(system))
    metrics = network.metrics
    with warnings.catch_warnings(record=True, action="always") as caught:
        if metrics["orbits_followed"]:
            network.simulate()
    result = Result(
        *(part / (seconds - part) for part in spent),
        followed=metrics["orbits_followed"],
        alarm=any("as they are written" in warning for warning in metrics["warnings"]),
        check_alarm=bool(caught),
        good_trials=metrics["trial_error"] is not None and metrics["trial_error"] <= 1e-3,
    )
    figures = [metrics[key] for key in ("hidden_units", "audit_error", "trial_error", "trial_count")]
    said = [str(each.message) for each in caught]
    print(name, *figures, np.round(result, 2).tolist(), f"{seconds:.1f} s", *said, file=sys.stderr, flush=True)
    return result


def sets() -> Iterator[tuple[str, dict[str, Callable[[], rnnsynth.System]]]]:
    yield "The paper's examples", {name: partial(rnnsynth.load_system, name) for name in PRINTED}
    yield (
        "Textbook models",
        {
            name: partial(rnnsynth.define_system, rates_of(name), initial_states=[start], duration=duration)
            for name, (_, start, duration) in MODELS.items()
        },
    )
    if folder := os.environ.get("RNNSYNTH_DATA"):
        listed = pd.read_csv(Path(folder, "biomodels", "durations.csv")).itertuples(index=False)
        yield (
            "BioModels",
            {
                name: partial(rnnsynth.load_system, Path(folder, "biomodels", f"{name}.xml"), duration=float(span))
                for name, span in listed
            },
        )


def run() -> Iterator[Row]:
    for title, systems in sets():
        with ProcessPoolExecutor(os.cpu_count()) as pool:
            results = Result(*np.transpose(list(pool.map(measure, systems, systems.values()))))
        for what, shares in (("the audit adds", results.audit_share), ("the fresh trials add", results.trial_share)):
            result = f"median {np.median(shares):.1%}, largest {shares.max():.1%}"
            yield Row(f"{title}: what {what} to a run", result, "15%", shares.max() <= 0.15)
        result = f"median {np.median(results.trainer_share):.1%}, largest {results.trainer_share.max():.1%}"
        yield Row(f"{title}: what the trainer's own trials add", result)
        count = len(results.followed)
        result = f"{results.alarm.sum():.0f}; {results.followed.sum():.0f} of {count} are followed"
        yield Row(f"{title}: alarms that the audit alone raises", result, "0", not results.alarm.any())
        alarms = results.check_alarm.sum()
        yield Row(f"{title}: followed orbits of which `simulate` warns", f"{alarms:.0f}", "0", not alarms)
        yield Row(f"{title}: a `trial_error` within 1e-3", f"{results.good_trials.sum():.0f} of {count}")
