"""A run's parameters, metrics and tags, as MLflow takes them."""

import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from mlflow.entities import Metric, Param, RunTag

from rnnsynth.metrics import DECLARATIONS
from rnnsynth.runs.points import PARAMETER
from rnnsynth.runs.stage_files import StageFile

_KEY_LENGTH, _TAG_LENGTH = 250, 4000  # within MLflow's limits
NOTE = "mlflow.note.content"  # the description that the dashboard shows
_TEXTS = ("status", "reason", "trust", "method", "not_proved", "proved_for", "attractor")


def _folded(key: str) -> str:
    """As MySQL compares keys: without case and accents."""
    return "".join(sign for sign in unicodedata.normalize("NFKD", key) if not unicodedata.combining(sign)).casefold()


def parameter_keys(names: Iterable[str]) -> dict[str, str]:
    """For the system's own parameters, keys that differ in any store. A sign that MLflow forbids becomes its code. Of
    names that a store may take for the same, all but the one in small letters are numbered: k and K become
    parameters.k and parameters.K-2."""
    found, taken = {}, set()
    for name in sorted(names, key=lambda name: (name != _folded(name), name)):
        stem = re.sub(r"[^\w.\- ]", lambda sign: f"-{ord(sign.group()):x}-", f"parameters.{name}")[:_KEY_LENGTH]
        keys = itertools.chain(
            [stem], (f"{stem[:-8]}-{n}" if len(stem) > _KEY_LENGTH - 8 else f"{stem}-{n}" for n in itertools.count(2))
        )
        key = next(key for key in keys if _folded(key) not in taken)
        found[name] = key
        taken.add(_folded(key))
    return found


def parameters(record: Mapping[str, Any]) -> list[Param]:
    own = {key: record["parameters"][name] for name, key in parameter_keys(record["parameters"]).items()}
    given = {"system": record["system"], **record["settings"], **own}
    return [Param(key, str(value)) for key, value in given.items() if value is not None]


def remarks(metrics: Mapping[str, Any]) -> list[RunTag]:
    texts = {key: metrics.get(key) for key in _TEXTS}
    texts |= {key: "; ".join(metrics.get(key, ())) for key in ("warnings", "rewrites", "cut_short")}
    texts[NOTE] = metrics.get("trust")
    return [RunTag(key, text[:_TAG_LENGTH]) for key, text in texts.items() if text]


@lru_cache(maxsize=8)
def _stage_file(path: str, changed_at: int) -> StageFile:
    return StageFile(path)


def _stored_fits(place: Sequence[str] | None) -> list[Any]:
    if not place or not os.path.exists(place[0]):
        return []
    path, key = place
    file = _stage_file(path, os.stat(path).st_mtime_ns)
    training = file.product(key) if key in file.entries else None
    return training.fits if training else []


def swept_keys(swept: Iterable[str], own_parameters: Iterable[str]) -> dict[str, str]:
    """Return MLflow's key for each swept setting."""
    own = parameter_keys(own_parameters)
    return {key: own.get(key.removeprefix(PARAMETER), key) if key.startswith(PARAMETER) else key for key in swept}


def _logarithm(error: float) -> float:
    """To three decimals, since MLflow's table prints every digit. It is rounded up, so that a bound stays one."""
    return math.ceil(1000 * math.log10(error)) / 1000


def numbers(metrics: Mapping[str, Any], record: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, float]:
    """Return the metrics, the logarithms of the errors, and the swept numbers. MLflow sorts parameters as text."""
    keys = swept_keys(swept, record["parameters"])
    known = {keys[key]: value for key, value in swept.items()}
    known |= {key: value for key, value in metrics.items() if value is not None}
    found = {key: float(value) for key, value in known.items() if isinstance(value, int | float)}
    errors = [key for key, declared in DECLARATIONS.items() if declared.is_error and found.get(key, 0) > 0]
    return found | {f"log10_{key}": _logarithm(found[key]) for key in errors}


def measurements(values: Mapping[str, float], fit_place: Sequence[str] | None, time: int) -> list[Metric]:
    """With the training curve, if the fit is still stored. All are at the run's own time, so that MLflow takes a
    repeated value for the same one."""
    logged = [Metric(key, value, time, 0) for key, value in values.items()]
    for fit, prefix in zip(_stored_fits(fit_place), ("training", "forcing_training")):
        for step, row in enumerate(fit.history):
            names = (
                f"{prefix}_seconds",
                f"{prefix}_objective" if fit.whole else f"{prefix}_mse",
                f"{prefix}_largest_error",
            )
            logged += [Metric(name, float(value), time, step) for name, value in zip(names, row) if np.isfinite(value)]
    return logged
