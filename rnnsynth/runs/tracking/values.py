"""A run's parameters, metrics and tags, as MLflow takes them."""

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
from rnnsynth.settings import shown_setting

NOTE = "mlflow.note.content"  # the tag with the description that the dashboard shows
_KEY_LENGTH = 250  # within MLflow's limit
_TAG_LENGTH = 4000  # likewise
_ROOM_FOR_NUMBER = 8  # signs, which a long key gives up if it must be numbered
_FORBIDDEN_SIGN = re.compile(r"[^\w.\- ]")  # in a key
# The metrics that become tags.
_TEXTS = ("status", "reason", "trust", "method", "not_proved", "proved_for", "attractor")
_LISTS_OF_TEXTS = ("warnings", "rewrites", "cut_short")


def _folded(key: str) -> str:
    """Return the key as MySQL compares it: without case and accents."""
    decomposed = unicodedata.normalize("NFKD", key)
    return "".join(sign for sign in decomposed if not unicodedata.combining(sign)).casefold()


def _allowed_key(name: str) -> str:
    """Return a key for one of the system's parameters. A sign that MLflow forbids becomes its code, as in -28-."""
    key = _FORBIDDEN_SIGN.sub(lambda sign: f"-{ord(sign.group()):x}-", f"parameters.{name}")
    return key[:_KEY_LENGTH]


def _free_key(wanted: str, taken: set[str]) -> str:
    """Return the wanted key, with a number if its folded form is taken."""
    is_long = len(wanted) > _KEY_LENGTH - _ROOM_FOR_NUMBER
    stem = wanted[:-_ROOM_FOR_NUMBER] if is_long else wanted
    key = wanted
    number = 1
    while _folded(key) in taken:
        number += 1
        key = f"{stem}-{number}"
    return key


def parameter_keys(names: Iterable[str]) -> dict[str, str]:
    """Return a key for each of the system's own parameters, such that they differ in any store.

    Of names that a store may take for the same, all but the one in small letters are numbered: k and K become
    parameters.k and parameters.K-2.
    """
    small_letters_first = sorted(names, key=lambda name: (name != _folded(name), name))
    keys = {}
    taken: set[str] = set()
    for name in small_letters_first:
        keys[name] = _free_key(_allowed_key(name), taken)
        taken.add(_folded(keys[name]))
    return keys


def swept_keys(swept: Iterable[str], system_parameters: Iterable[str]) -> dict[str, str]:
    """Return MLflow's key for each swept setting."""
    keys_of_parameters = parameter_keys(system_parameters)
    keys = {}
    for setting in swept:
        if setting.startswith(PARAMETER):
            keys[setting] = keys_of_parameters.get(setting.removeprefix(PARAMETER), setting)
        else:
            keys[setting] = setting
    return keys


def parameters(record: Mapping[str, Any]) -> list[Param]:
    """Return the system's name, the settings and the system's own parameters, from the contents of `run.json`."""
    settings = {name: shown_setting(value) for name, value in record["settings"].items()}
    given = {"system": record["system"], **settings}
    for name, key in parameter_keys(record["parameters"]).items():
        given[key] = record["parameters"][name]
    return [Param(key, str(value)) for key, value in given.items() if value is not None]


def remarks(metrics: Mapping[str, Any]) -> list[RunTag]:
    """Return a tag for each of the metrics that are text. The sentence on trust is also the run's description."""
    texts = {key: metrics.get(key) for key in _TEXTS}
    for key in _LISTS_OF_TEXTS:
        texts[key] = "; ".join(metrics.get(key, ()))
    texts[NOTE] = metrics.get("trust")
    return [RunTag(key, text[:_TAG_LENGTH]) for key, text in texts.items() if text]


def _logarithm(error: float) -> float:
    """Return log₁₀ to three decimals, as MLflow's table prints every digit. Rounding up keeps a bound a bound."""
    return math.ceil(1000 * math.log10(error)) / 1000


def numbers(metrics: Mapping[str, Any], record: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, float]:
    """Return the metrics, the logarithms of the errors, and the swept numbers. MLflow sorts parameters as text."""
    keys = swept_keys(swept, record["parameters"])
    candidates = {keys[setting]: value for setting, value in swept.items()}
    candidates |= {key: value for key, value in metrics.items() if value is not None}
    plain = {key: float(value) for key, value in candidates.items() if isinstance(value, int | float)}

    logarithms = {}
    for key, declared in DECLARATIONS.items():
        if declared.is_error and plain.get(key, 0) > 0:
            logarithms[f"log10_{key}"] = _logarithm(plain[key])
    return plain | logarithms


@lru_cache(maxsize=8)
def _stage_file(path: str, changed_at: int) -> StageFile:
    """Return the file, which many runs share. `changed_at` only tells the cache when to read it anew."""
    return StageFile(path)


def _stored_fits(fit_place: Sequence[str] | None) -> list[Any]:
    """Return a run's fits from the path of their stage file and their key in it, or none if they are not stored."""
    if not fit_place:
        return []
    path, key = fit_place
    if not os.path.exists(path):
        return []
    file = _stage_file(path, os.stat(path).st_mtime_ns)
    if key not in file.entries:
        return []
    training = file.product(key)
    return training.fits if training else []


def _training_curve(fit: Any, prefix: str, time: int) -> list[Metric]:
    """Return the finite values of the fit's history. Its rows are the steps."""
    loss = "objective" if fit.whole else "mse"
    keys = (f"{prefix}_seconds", f"{prefix}_{loss}", f"{prefix}_largest_error")
    curve = []
    for step, row in enumerate(fit.history):
        for key, value in zip(keys, row):
            if np.isfinite(value):
                curve.append(Metric(key, float(value), time, step))
    return curve


def measurements(values: Mapping[str, float], fit_place: Sequence[str] | None, time: int) -> list[Metric]:
    """Return the values as MLflow's metrics, with the training curve if the fit is still stored.

    All are at the run's own `time`, so that MLflow takes a repeated value for the same one.
    """
    logged = [Metric(key, value, time, step=0) for key, value in values.items()]
    for fit, prefix in zip(_stored_fits(fit_place), ("training", "forcing_training")):
        logged += _training_curve(fit, prefix, time)
    return logged
