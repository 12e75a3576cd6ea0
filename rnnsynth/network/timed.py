"""What an export needs for a network's delays and events. docs/reference/files.md lists the arrays."""

import warnings

import numpy as np

from rnnsynth.errors import RnnsynthWarning
from rnnsynth.files import PathLike, to_json
from rnnsynth.network.dense import dense_lift, dense_weights
from rnnsynth.network.weights import Weights
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive, Sampled, Signal

Arrays = dict[str, np.ndarray]

_AFFINE_CHECKS = 4  # random points at which a jump must agree with its affine map
_AFFINE_TOLERANCE = 1e-10  # of the size of the jump and of the states, which leaves room for rounding alone
_CALLER_OF_EXPORT = 6  # the level of the stack that a warning in `_event_arrays` points to


def _start_arrays(network: Weights, drive: Drive, dense: Arrays) -> Arrays:
    """Return the map to the units' start from the visible outputs alone.

    The dense map starts from all states. The latent ones are an affine function of the outputs, which is put into it.
    """
    coordinates = network.coordinates
    from_all_states = dense["init_matrix"]
    matrix, offset = coordinates.latent_map(drive)
    arrays = {
        "init_matrix": from_all_states @ matrix,
        "init_offset": dense["init_offset"] + from_all_states @ offset,
    }
    from_inputs = coordinates.latent_map_of_inputs
    if from_inputs.any():
        arrays["init_inputs"] = from_all_states @ from_inputs
    return arrays


def _affine_jump(network: Weights, drive: Drive, index: int) -> np.ndarray | None:
    """Return the matrix (n, n + 1) that takes (q, 1) to that jump of the visible outputs q, or None if there is none.

    It is read off at the domain's middle and one step along each axis, and is then checked at random points too.
    """
    assert network.region
    n = len(network.outputs)
    middle = network.region.middle[:n]
    half = network.region.half[:n]

    random_offsets = random_stream(0, "affine").uniform(-1, 1, (_AFFINE_CHECKS, n))
    points = middle + half * np.vstack([np.zeros(n), np.eye(n), random_offsets])
    jumps = drive.jumps.apply(index, points) - points
    at_middle = jumps[0]
    along_axes = jumps[1 : n + 1]
    matrix = ((along_axes - at_middle) / half[:, None]).T
    offset = at_middle - matrix @ middle

    misses = np.abs(points @ matrix.T + offset - jumps)
    sizes = np.abs(jumps).max(axis=0) + np.abs(middle) + half
    if not (misses <= _AFFINE_TOLERANCE * sizes).all():
        return None
    return np.column_stack([matrix, offset])


def _event_schedule(network: Weights, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
    """Return the times (K,) at which an event sets a state or an input, and the inputs (K, k) from each on.

    An input that no event sets is NaN.
    """
    targets = targets_of(network.coordinates.events)
    is_set = [name in targets for name in network.inputs]

    all_times = [drive.jumps.times]
    for name, signal in zip(network.inputs, drive.signals):
        if name in targets and isinstance(signal, Sampled):
            all_times.append(signal.times[1:])  # the first sample is its value at the start
    times = np.unique(np.concatenate(all_times))

    with np.errstate(all="ignore"):
        return times, np.where(is_set, drive(times), np.nan)


def _event_arrays(network: Weights, drive: Drive, path: PathLike) -> Arrays:
    """Return the events as arrays. If any jump is not affine, warn and leave out the matrices of all jumps."""
    times, inputs = _event_schedule(network, drive)
    arrays = {
        "events": np.array(to_json(network.coordinates.events)),
        "event_times": times,
        "event_inputs": inputs,
        "event_lift": dense_lift(network),
    }

    n = len(network.outputs)
    jumps = np.zeros((len(times), n, n + 1))
    for index, row in enumerate(np.searchsorted(times, drive.jumps.times)):
        jump = _affine_jump(network, drive, index)
        if jump is None:
            message = (
                f"{path}: the jump at t = {times[row]:g} is not affine in the outputs, so `event_matrix` is left out. "
                "Apply `events` yourself, or use `to_torch`."
            )
            warnings.warn(message, RnnsynthWarning, stacklevel=_CALLER_OF_EXPORT)
            return arrays
        jumps[row] = jump
    return arrays | {"event_matrix": jumps[..., :n], "event_offset": jumps[..., n]}


def _first_value(signal: Signal) -> float:
    if isinstance(signal, Sampled):
        return signal.values[0]
    return signal(np.zeros(1))[0]


def exported_weights(network: Weights, path: PathLike) -> Arrays:
    """Return the dense weights, with a start in the visible outputs alone, and the events of the spec's duration."""
    arrays = dict(dense_weights(network))
    coordinates = network.coordinates
    if not (coordinates.latent or coordinates.events):
        return arrays

    from rnnsynth.network.equations import spec_drive  # which loads SymPy

    drive = spec_drive(network, str(path))
    inputs_at_start = np.array([_first_value(signal) for signal in drive.signals])
    if coordinates.latent:
        arrays |= _start_arrays(network, drive, arrays)
    arrays["inputs_at_start"] = inputs_at_start
    if coordinates.events:
        arrays |= _event_arrays(network, drive, path)
    return arrays
