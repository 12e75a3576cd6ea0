"""What an export needs for a network's delays and events. docs/reference/files.md lists the arrays."""

import warnings

import numpy as np

from rnnsynth.errors import RnnsynthWarning
from rnnsynth.files import PathLike, to_json
from rnnsynth.network.dense import dense_lift, dense_weights
from rnnsynth.network.weights import Weights
from rnnsynth.systems.events import targets_of
from rnnsynth.systems.regions import random_stream
from rnnsynth.systems.signals import Drive, Sampled

Arrays = dict[str, np.ndarray]

_CHECKS, _AFFINE = 4, 1e-10  # random points at which a jump must be affine, and to what share of its size


def _latent_starts(network: Weights, drive: Drive, dense: Arrays) -> Arrays:
    """The start of each latent state, folded into that of the units."""
    coordinates = network.coordinates
    matrix, offset = coordinates.latent_map(drive)
    arrays = {
        "init_matrix": dense["init_matrix"] @ matrix,
        "init_offset": dense["init_offset"] + dense["init_matrix"] @ offset,
    }
    inputs = coordinates.latent_map_of_inputs
    if inputs.any():
        arrays["init_inputs"] = dense["init_matrix"] @ inputs
    return arrays


def _affine_jump(network: Weights, drive: Drive, index: int) -> np.ndarray | None:
    """(n, n + 1): the jump of the visible outputs is this times (q, 1). None if no matrix gives it."""
    assert network.region
    n, rng = len(network.outputs), random_stream(0, "affine")
    middle, half = network.region.middle[:n], network.region.half[:n]
    points = middle + half * np.vstack([np.eye(n + 1, n, -1), rng.uniform(-1, 1, (_CHECKS, n))])
    jumps = drive.jumps.apply(index, points) - points
    matrix = ((jumps[1 : n + 1] - jumps[0]) / half[:, None]).T
    offset = jumps[0] - matrix @ middle
    allowed = _AFFINE * (np.abs(jumps).max(axis=0) + np.abs(middle) + half)
    return np.column_stack([matrix, offset]) if (np.abs(points @ matrix.T + offset - jumps) <= allowed).all() else None


def _events(network: Weights, drive: Drive, path: PathLike) -> Arrays:
    n, targets = len(network.outputs), targets_of(network.coordinates.events)
    held = [each for name, each in zip(network.inputs, drive.signals) if name in targets and isinstance(each, Sampled)]
    times = np.unique(np.concatenate([drive.jumps.times, *(each.times[1:] for each in held)]))
    with np.errstate(all="ignore"):
        inputs = np.where([name in targets for name in network.inputs], drive(times), np.nan)
    found = {"events": np.array(to_json(network.coordinates.events)), "event_times": times, "event_inputs": inputs}
    jumps = np.zeros((len(times), n, n + 1))
    for index, row in enumerate(np.searchsorted(times, drive.jumps.times)):
        if (jump := _affine_jump(network, drive, index)) is None:
            message = f"the jump at t = {times[row]:g} is not affine in the outputs, so `event_matrix` is left out"
            warnings.warn(
                f"{path}: {message}. Apply `events` yourself, or use `to_torch`.", RnnsynthWarning, stacklevel=6
            )
            return found | {"event_lift": dense_lift(network)}
        jumps[row] = jump
    return found | {"event_lift": dense_lift(network), "event_matrix": jumps[..., :n], "event_offset": jumps[..., n]}


def exported_weights(network: Weights, path: PathLike) -> Arrays:
    """The dense weights, with a start in the visible outputs alone, and with the events of the spec's duration."""
    dense, coordinates = dict(dense_weights(network)), network.coordinates
    if not (coordinates.latent or coordinates.events):
        return dense
    from rnnsynth.network.equations import spec_drive  # which loads SymPy

    drive = spec_drive(network, str(path))
    first = [each.values[0] if isinstance(each, Sampled) else each(np.zeros(1))[0] for each in drive.signals]
    dense |= _latent_starts(network, drive, dense) if coordinates.latent else {}
    return dense | {"inputs_at_start": np.array(first)} | (_events(network, drive, path) if coordinates.events else {})
