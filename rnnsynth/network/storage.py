"""network.npz: plain arrays and one JSON string, read without pickle. docs/reference/files.md describes the format."""

import json
import zipfile
import zlib
from tokenize import TokenError
from typing import Any

import numpy as np

from rnnsynth.activations import ACTIVATIONS
from rnnsynth.errors import InputError, at_place, quote
from rnnsynth.files import PathLike, to_json, write_arrays
from rnnsynth.fitted.rewrites.coordinates import Coordinates
from rnnsynth.fitted.rewrites.time_term import TimeTerm
from rnnsynth.limits import MAX_HIDDEN_UNITS, MAX_STATES
from rnnsynth.network.origin import FromRecording, read_origin
from rnnsynth.network.weights import Weights
from rnnsynth.neurons import LIF, Neuron
from rnnsynth.systems.regions import Region
from rnnsynth.systems.signals import TIME
from rnnsynth.version import __version__

FORMAT_VERSION = 4
_FIRST_ACTIVATIONS = ("tanh", "logistic")
MAX_BYTES = 4_000_000_000
_MAX_EXPANSION = 20_000_000  # bytes by which a file may grow beyond 200 times its size when it is unpacked
_AGAIN = "Copy the file again, or synthesize the network anew."


def _version(network: Weights) -> int:
    """The lowest whose readers get it right, so that earlier releases still open what they can."""
    if network.origin.least_format >= 3 or network.neuron or (network.region and network.region.tubes):
        return max(network.origin.least_format, 3)
    plain = network.c is None and network.latent is None and network.activation in _FIRST_ACTIVATIONS
    plain &= set(network.origin.rewrites) <= {TimeTerm(TIME)}
    return 1 if plain and not network.origin.noisy and not network.recording.hold else 2


def _arrays(network: Weights) -> dict[str, np.ndarray]:
    meta = {
        "format_version": _version(network),
        "rnnsynth_version": __version__,
        "region": network.region and network.region.to_record(),
        "measured": network.measured if network.metrics else "",
        "form": network.form,
        "activation": network.activation,
        "states": network.coordinates.names,
        "inputs": network.inputs,
        "system": network.origin.to_record(),
        "settings": network.settings,
        "metrics": network.metrics,
    } | ({"neuron": network.neuron} if network.neuron else {})
    names = ["A", "B", "theta", "bias", "E", "tau", *(("B_in", "D") if network.inputs else ())]
    names += [name for name in ("c", "latent") if getattr(network, name) is not None]
    arrays = {name: np.asarray(getattr(network, name), dtype=np.float64) for name in names}
    return arrays | {"meta": np.array(to_json(meta))}


def save(network: Weights, path: PathLike) -> None:
    write_arrays(path, _arrays(network))


def as_saved(network: Weights) -> Weights:
    """What its file gives back."""
    arrays = _arrays(network)
    return _network(arrays, _meta(arrays))


def read(path: PathLike) -> Weights:
    with at_place(str(path)):
        arrays = _read(path)
        if "failure" in arrays and arrays["failure"].size == 1:
            raise InputError(f"this run failed, so there is no network: {arrays['failure']}")
        if arrays and not arrays.keys() & {"meta", "bias"}:
            raise InputError(
                f"this is not a network file, as it holds only {quote(list(arrays))}. Give the .npz file that "
                "rnnsynth wrote. If this is a recording, `synthesize` makes a network from it."
            )
        try:
            return _network(arrays, _meta(arrays))
        except InputError:
            raise
        except (KeyError, TypeError, AttributeError, ValueError, RecursionError, OverflowError) as error:
            raise InputError(
                f"not a whole rnnsynth network: missing or damaged {quote(str(error))}. {_AGAIN}"
            ) from None


def _read(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as stream:
            start = stream.read(2)
            if start and not b"PK".startswith(start):
                raise InputError("this is not a network file. Give the .npz file that rnnsynth wrote.")
            packed = stream.seek(0, 2)
            with zipfile.ZipFile(stream) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > min(MAX_BYTES, 200 * packed + _MAX_EXPANSION):
                    raise InputError(f"it unpacks to over 200 times its size, or over {MAX_BYTES / 1e9:g} GB. {_AGAIN}")
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                return {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        MemoryError,
        TokenError,
    ) as error:
        problem = (
            "holds Python objects, which are never loaded" if "pickle" in str(error) else "is truncated or damaged"
        )
        raise InputError(f"the network file {problem}. {_AGAIN}") from None


def _meta(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    meta = json.loads(arrays["meta"].item())
    if meta["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {meta['format_version']}, newer than the version {FORMAT_VERSION} that "
            f"rnnsynth {__version__} reads. Upgrade rnnsynth."
        )
    if meta["form"] not in ("paper", "exact") or meta["activation"] not in (*ACTIVATIONS, LIF):
        raise InputError(f"unknown form {quote(meta['form'])} or activation {quote(meta['activation'])}. {_AGAIN}")
    return meta


def _network(arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> Weights:
    states, inputs = (tuple(map(str, names)) for names in (meta["states"], meta.get("inputs", ())))
    latent = len(arrays.get("latent", ()))
    n, m, k = len(states) + latent, arrays["theta"].size, len(inputs)
    if not (0 < n <= MAX_STATES and 0 < m <= MAX_HIDDEN_UNITS):
        raise InputError(
            f"{n} states and {m} hidden units: the limits are 1 to {MAX_STATES} and 1 to {MAX_HIDDEN_UNITS}."
        )
    shapes = {
        "A": (n, m),
        "B": (m, n),
        "theta": (m,),
        "bias": (m,),
        "E": (n, n),
        "B_in": (m, k),
        "D": (n, k),
        "tau": (),
    }
    shapes |= {name: shape for name, shape in (("c", (n,)), ("latent", (latent, len(states) + 1))) if name in arrays}
    weights: dict[str, Any] = {}
    for name, shape in shapes.items():
        array = np.zeros(shape) if 0 in shape and name not in arrays else arrays[name]
        if array.shape != shape or array.dtype.kind not in "fi" or not np.isfinite(array).all():
            raise InputError(f"{name} has shape {array.shape}, but must hold finite numbers in shape {shape}. {_AGAIN}")
        weights[name] = array.astype(np.float64)
    weights["tau"] = float(weights["tau"])
    region = Region.from_record(meta["region"]) if meta.get("region") else None
    if weights["tau"] <= 0 or (region and not _fits(region, len(states) + k)):
        raise InputError(f"tau or the region is not valid. {_AGAIN}")
    if weights["E"][:, len(states) :].any():
        raise InputError(f"E acts on a latent state, which has no unit. {_AGAIN}")
    records: dict[str, Any] = {key: dict(meta.get(key) or {}) for key in ("settings", "metrics")}
    origin = read_origin(dict(meta.get("system") or {}), states, inputs)
    if isinstance(origin, FromRecording) and not _describes(origin, states, latent):
        raise InputError(f"the network's record of its recording is damaged. {_AGAIN}")
    coordinates = Coordinates.of_fitted(states, inputs, origin.rewrites)
    if not _holds_its_rewrites(coordinates, states):
        raise InputError(f"the network's record of its events or delays is damaged. {_AGAIN}")
    return Weights(
        **weights,
        form=meta["form"],
        activation=meta["activation"],
        states=coordinates.states,
        origin=origin,
        inputs=inputs,
        region=region,
        neuron=_neuron(meta["neuron"]) if meta["activation"] == LIF else None,
        measured=str(meta.get("measured", "")),
        **records,
    )


def _neuron(record: dict[str, Any]) -> Neuron:
    found = Neuron(**{key: float(value) for key, value in record.items()})
    if not (0 < found.tau_m < np.inf and 0 <= found.tau_ref < np.inf and 0 < found.time_unit < np.inf):
        raise InputError(f"its neuron, {quote(record)}, is not valid. {_AGAIN}")
    return found


def _holds_its_rewrites(coordinates: Coordinates, outputs: tuple[str, ...]) -> bool:
    names = {name for event in coordinates.events for name in event.targets + event.variables}
    if not names <= {*coordinates.states, *coordinates.inputs}:
        return False
    sound = all(0 < block.memory.order <= len(outputs) and block.memory.lag > 0 for block in coordinates.latent)
    return not coordinates.latent or (sound and coordinates.names == outputs)


def _describes(origin: FromRecording, outputs: tuple[str, ...], latent: int) -> bool:
    measured = origin.states == outputs[: len(origin.states)] and len(origin.states) * origin.dimension == len(outputs)
    return (
        measured and origin.window >= 0 and np.array(origin.typical, dtype=float).size == len(origin.typical) * latent
    )


def _fits(region: Region, size: int) -> bool:
    box = (
        region.low.shape == region.high.shape == (size,) and np.isfinite(region.half).all() and (region.half > 0).all()
    )
    tubes = all(_fits(tube, len(columns)) and set(columns) <= set(range(size)) for columns, tube in region.tubes)
    return bool(
        box and tubes and (region.centres is None or (region.centres.shape[1:] == (size,) and region.radius > 0))
    )
