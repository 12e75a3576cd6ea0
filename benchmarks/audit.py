"""What the audit costs, and whether it raises a false alarm, on the paper's examples, textbook models and BioModels.

RNNSYNTH_DATA is as for `models.py`. The runs have no proofs, which would make the audit's share smaller.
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
from benchmarks.common import Row, timed
from benchmarks.textbook_models import MODELS
from benchmarks.textbooks import rates_of
from rnnsynth.paper import PRINTED
from rnnsynth.pipeline import integrate, rewrite

AUDITING = ((integrate, "audit"), (integrate, "as_saved"), (rewrite, "as_written"), (rewrite, "audit_orbits"))


class Result(NamedTuple):
    share: float  # the audit's seconds over all others
    followed: bool
    alarm: bool  # the fitted system is followed, and the audit objects


def measure(name: str, make: Callable[[], rnnsynth.System]) -> Result:
    warnings.simplefilter("ignore")
    spent, system = [0.0], make()

    def counted(function: Callable[..., Any], *arguments: Any) -> Any:
        found, seconds = timed(lambda: function(*arguments))
        spent.append(seconds)
        return found

    with ExitStack() as stack:
        for module, function in AUDITING:
            stack.enter_context(mock.patch.object(module, function, partial(counted, getattr(module, function))))
        metrics, seconds = timed(lambda: rnnsynth.synthesize(system, proofs=False).metrics)
    alarm = any("as they are written" in warning for warning in metrics["warnings"])
    result = Result(sum(spent) / (seconds - sum(spent)), metrics["orbits_followed"], alarm)
    print(name, metrics["audit_error"], result, f"{seconds:.1f} s", file=sys.stderr, flush=True)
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
            shares, followed, alarms = np.transpose(list(pool.map(measure, systems, systems.values())))
        result = f"median {np.median(shares):.1%}, largest {shares.max():.1%}"
        yield Row(f"{title}: what the audit adds to a run", result, "15%", shares.max() <= 0.15)
        result = f"{alarms.sum():.0f}; {followed.sum():.0f} of {len(followed)} are followed"
        yield Row(f"{title}: alarms that the audit alone raises", result, "0", not alarms.any())
