"""network.npz: plain arrays and one JSON string, read without pickle. docs/reference/files.md describes the format.

A file may come from anywhere, so everything in it is checked before a network is made of it.
"""

import io
import json
import zipfile
import zlib
from tokenize import TokenError
from typing import Any, BinaryIO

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
_ACTIVATIONS_OF_FORMAT_1 = ("tanh", "logistic")

# A small archive can unpack to more than memory holds. These limits refuse it before it is unpacked.
MAX_BYTES = 4_000_000_000
_MAX_EXPANSION = 200  # times the file's size
_SPARE_BYTES = 20_000_000  # that any file may unpack to beyond that, since a small network of zeros packs very well

_ZIP_SIGNATURE = b"PK"
_ADVICE = "Copy the file again, or synthesize the network anew."

# What zipfile and NumPy raise for a damaged archive, and what reading raises for intact arrays with damaged contents.
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, MemoryError, TokenError)
_CONTENT_ERRORS = (KeyError, TypeError, AttributeError, ValueError, RecursionError, OverflowError)


def save(network: Weights, path: PathLike) -> None:
    write_arrays(path, _to_arrays(network))


def as_saved(network: Weights) -> Weights:
    """Return the network as its file would give it back."""
    return _from_arrays(_to_arrays(network))


def read(path: PathLike) -> Weights:
    """Return the network in that file. Any defect of the file raises an InputError that names it."""
    with at_place(str(path)):
        arrays = _read_arrays(path)
        if "failure" in arrays and arrays["failure"].size == 1:
            raise InputError(f"this run failed, so there is no network: {arrays['failure']}")
        if arrays and not arrays.keys() & {"meta", "bias"}:
            raise InputError(
                f"this is not a network file, as it holds only {quote(list(arrays))}. Give the .npz file that "
                "rnnsynth wrote. If this is a recording, `synthesize` makes a network from it."
            )

        try:
            return _from_arrays(arrays)
        except InputError:
            raise
        except _CONTENT_ERRORS as error:
            raise InputError(
                f"not a whole rnnsynth network: missing or damaged {quote(str(error))}. {_ADVICE}"
            ) from None


def _format_version(network: Weights) -> int:
    """Return the lowest format whose readers get the network right, so that earlier releases open what they can."""
    origin = network.origin
    has_noisy_spikes = network.neuron and (network.neuron.membrane_noise or origin.noisy)
    if network.is_circuit or has_noisy_spikes:
        return 4
    has_tubes = network.region and network.region.tubes
    if origin.least_format >= 3 or network.neuron or has_tubes:
        return max(origin.least_format, 3)

    has_later_terms = network.c is not None or network.latent is not None
    has_later_activation = network.activation not in _ACTIVATIONS_OF_FORMAT_1
    has_later_rewrites = not set(origin.rewrites) <= {TimeTerm(TIME)}
    if has_later_terms or has_later_activation or has_later_rewrites or origin.noisy or network.recording.hold:
        return 2
    return 1


def _to_meta(network: Weights) -> dict[str, Any]:
    meta = {
        "format_version": _format_version(network),
        "rnnsynth_version": __version__,
        "region": network.region.to_record() if network.region else None,
        "measured": network.measured if network.metrics else "",
        "form": network.form,
        "activation": network.activation,
        "states": network.coordinates.names,
        "inputs": network.inputs,
        "system": network.origin.to_record(),
        "settings": network.settings,
        "metrics": network.metrics,
    }
    if network.neuron:
        meta["neuron"] = network.neuron.constants
    if network.is_circuit:
        meta["populations"] = network.population_sizes
    return meta


def _to_arrays(network: Weights) -> dict[str, np.ndarray]:
    meta = _to_meta(network)
    names = ["A", "B", "theta", "bias", "E", "tau"]
    if network.inputs:
        names += ["B_in", "D"]
    if network.c is not None:
        names.append("c")
    if network.latent is not None:
        names.append("latent")

    arrays = {name: np.asarray(getattr(network, name), dtype=np.float64) for name in names}
    arrays["meta"] = np.array(to_json(meta))
    return arrays


def _read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as stream:
            return _unpack(stream)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot be read ({error.strerror}). Check the path.") from None
    except _ARCHIVE_ERRORS as error:
        # NumPy refuses objects with a plain ValueError, so only its words tell that from damage.
        if "pickle" in str(error):
            defect = "holds Python objects, which are never loaded"
        else:
            defect = "is truncated or damaged"
        raise InputError(f"the network file {defect}. {_ADVICE}") from None


def _unpack(stream: BinaryIO) -> dict[str, np.ndarray]:
    """Return the arrays of an .npz archive by name."""
    first_bytes = stream.read(len(_ZIP_SIGNATURE))
    if not _ZIP_SIGNATURE.startswith(first_bytes):  # a file that ends within the signature is merely truncated
        raise InputError("this is not a network file. Give the .npz file that rnnsynth wrote.")
    packed_bytes = stream.seek(0, io.SEEK_END)

    with zipfile.ZipFile(stream) as archive:
        unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
        if unpacked_bytes > min(MAX_BYTES, _MAX_EXPANSION * packed_bytes + _SPARE_BYTES):
            raise InputError(
                f"it unpacks to over {_MAX_EXPANSION} times its size, or over {MAX_BYTES / 1e9:g} GB. {_ADVICE}"
            )

        arrays = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(archive.open(name), allow_pickle=False)
        return arrays


def _from_arrays(arrays: dict[str, np.ndarray]) -> Weights:
    meta = _read_meta(arrays)
    names = tuple(map(str, meta["states"]))  # of the fitted system's states
    inputs = tuple(map(str, meta.get("inputs", ())))
    added_count = len(arrays.get("latent", ()))  # of the latent states that a trainer has added

    shapes = _expected_shapes(arrays, len(names), added_count, len(inputs))
    weights: dict[str, Any] = {name: _read_weight(arrays, name, shape) for name, shape in shapes.items()}
    weights["tau"] = float(weights["tau"])
    region = Region.from_record(meta["region"]) if meta.get("region") else None
    if weights["tau"] <= 0 or (region and not _is_valid_region(region, len(names) + len(inputs))):
        raise InputError(f"tau or the region is not valid. {_ADVICE}")
    population_sizes = tuple((str(name), int(size)) for name, size in meta.get("populations", ()))
    if population_sizes and not _is_valid_circuit(weights, population_sizes, added_count):
        raise InputError(f"the network's record of its circuit is damaged. {_ADVICE}")
    if weights["E"][:, len(names) :].any() and not population_sizes:
        raise InputError(f"E acts on a latent state, which has no unit. {_ADVICE}")

    settings = dict(meta.get("settings") or {})
    metrics = dict(meta.get("metrics") or {})
    origin = read_origin(dict(meta.get("system") or {}), names, inputs)
    if isinstance(origin, FromRecording) and not _is_valid_recording(origin, names, added_count):
        raise InputError(f"the network's record of its recording is damaged. {_ADVICE}")
    coordinates = Coordinates.of_fitted(names, inputs, origin.rewrites)
    if not (_has_valid_events(coordinates) and _has_valid_memories(coordinates, names)):
        raise InputError(f"the network's record of its events or delays is damaged. {_ADVICE}")

    return Weights(
        **weights,
        form=meta["form"],
        activation=meta["activation"],
        states=coordinates.states,
        origin=origin,
        inputs=inputs,
        region=region,
        neuron=_read_neuron(meta["neuron"]) if meta["activation"] == LIF else None,
        population_sizes=population_sizes,
        measured=str(meta.get("measured", "")),
        settings=settings,
        metrics=metrics,
    )


def _read_meta(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    meta = json.loads(arrays["meta"].item())
    if meta["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the file has format version {meta['format_version']}, newer than the version {FORMAT_VERSION} that "
            f"rnnsynth {__version__} reads. Upgrade rnnsynth."
        )
    if meta["form"] not in ("paper", "exact") or meta["activation"] not in (*ACTIVATIONS, LIF):
        raise InputError(f"unknown form {quote(meta['form'])} or activation {quote(meta['activation'])}. {_ADVICE}")
    return meta


def _expected_shapes(
    arrays: dict[str, np.ndarray], system_size: int, added_count: int, input_count: int
) -> dict[str, tuple[int, ...]]:
    """Return the shape of each weight that the network needs, and of each optional one that the file has."""
    n = system_size + added_count
    m = arrays["theta"].size
    if not (0 < n <= MAX_STATES and 0 < m <= MAX_HIDDEN_UNITS):
        raise InputError(
            f"{n} states and {m} hidden units: the limits are 1 to {MAX_STATES} and 1 to {MAX_HIDDEN_UNITS}."
        )

    shapes: dict[str, tuple[int, ...]] = {
        "A": (n, m),
        "B": (m, n),
        "theta": (m,),
        "bias": (m,),
        "E": (n, n),
        "B_in": (m, input_count),
        "D": (n, input_count),
        "tau": (),
    }
    if "c" in arrays:
        shapes["c"] = (n,)
    if "latent" in arrays:
        shapes["latent"] = (added_count, system_size + 1)
    return shapes


def _read_weight(arrays: dict[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    if 0 in shape and name not in arrays:  # as for the inputs' weights, where there are no inputs
        return np.zeros(shape)
    array = arrays[name]
    if array.shape != shape or array.dtype.kind not in "fi" or not np.isfinite(array).all():
        raise InputError(f"{name} has shape {array.shape}, but must hold finite numbers in shape {shape}. {_ADVICE}")
    return array.astype(np.float64)


def _read_neuron(record: dict[str, Any]) -> Neuron:
    neuron = Neuron(**{key: float(value) for key, value in record.items()})
    is_finite = np.isfinite(list(neuron.constants.values())).all()
    has_valid_signs = min(neuron.tau_m, neuron.time_unit) > 0 and min(neuron.tau_ref, neuron.membrane_noise) >= 0
    if not (is_finite and has_valid_signs):
        raise InputError(f"its neuron, {quote(record)}, is not valid. {_ADVICE}")
    return neuron


def _is_valid_circuit(weights: dict[str, Any], population_sizes: tuple[tuple[str, int], ...], added_count: int) -> bool:
    """Return whether the populations hold all units, each of which has a latent state that leaks and does no more."""
    sizes = [size for _, size in population_sizes]
    if min(sizes) < 1 or not sum(sizes) == added_count == len(weights["theta"]):
        return False
    on_units = weights["E"][:, -added_count:]
    leak_differences = np.diag(on_units[-added_count:])
    return (
        np.count_nonzero(on_units) == np.count_nonzero(leak_differences) and leak_differences.max() < 1 / weights["tau"]
    )


def _has_valid_events(coordinates: Coordinates) -> bool:
    """Return whether the events name only variables that the network has."""
    mentioned = {name for event in coordinates.events for name in event.targets + event.variables}
    return mentioned <= {*coordinates.states, *coordinates.inputs}


def _has_valid_memories(coordinates: Coordinates, names: tuple[str, ...]) -> bool:
    """Return whether the delays' memories are possible, and account for the states that the file names."""
    if not coordinates.latent:
        return True
    memories = [block.memory for block in coordinates.latent]
    are_possible = all(0 < memory.order <= len(names) and memory.lag > 0 for memory in memories)
    return are_possible and coordinates.names == names


def _is_valid_recording(origin: FromRecording, names: tuple[str, ...], added_count: int) -> bool:
    """Return whether the origin's measured, delayed and latent states are those that the network has."""
    measured_count = len(origin.states)
    if origin.states != names[:measured_count] or measured_count * origin.dimension != len(names):
        return False
    if not origin.window >= 0:
        return False
    return np.array(origin.typical, dtype=float).size == len(origin.typical) * added_count


def _is_valid_region(region: Region, size: int) -> bool:
    """Return whether it is a finite region with some volume, over that many variables."""
    has_shape = region.low.shape == region.high.shape == (size,)
    is_box = has_shape and np.isfinite(region.half).all() and (region.half > 0).all()
    has_valid_tubes = all(_is_valid_tube(tube, columns, size) for columns, tube in region.tubes)
    if not (is_box and has_valid_tubes):
        return False
    if region.centres is None:
        return True
    return bool(region.centres.shape[1:] == (size,) and region.radius > 0)


def _is_valid_tube(tube: Region, columns: list[int], size: int) -> bool:
    return _is_valid_region(tube, len(columns)) and set(columns) <= set(range(size))
