"""The closed-form model as a network, and as the baseline that every network from a driven record carries."""

from dataclasses import dataclass, replace

import numpy as np

from rnnsynth.network.origin import FromRecording, LinearModel, Observer
from rnnsynth.numerics.linear.models import START_SPREAD, ContinuousModel, with_ones
from rnnsynth.numerics.state_space import StateSpaceModel
from rnnsynth.recordings.recording import default_warmup
from rnnsynth.training.identification.state_space.closed_form import ClosedForm
from rnnsynth.training.identification.state_space.even_rows import even_step, series_of
from rnnsynth.training.identification.state_space.realisation import outputs_first
from rnnsynth.training.identification.state_space.recast import as_training, linear_terms
from rnnsynth.training.identification.state_space.record import ScaledRecord
from rnnsynth.training.identification.validation import Identification
from rnnsynth.training.samples import Training

_SAMPLED_STATES = 1000  # several for each of the most states that a model has
_LEAST_SIZE = 0.1  # that a state is taken to have, since other inputs may move one that the record left at rest


def _typical_states(record: ScaledRecord, model: ContinuousModel, dead_time: int) -> np.ndarray:
    """Return the states (N, n) that the model takes after warm-ups from all over the record."""
    series = series_of(record)
    longest = max(len(part.outputs) for part in series)
    length = min(default_warmup(longest) + dead_time, longest - 1)
    spans = []
    for part in series:
        firsts = range(len(part.outputs) - length)
        spans += [(part, slice(first, first + length + 1)) for first in firsts]
    spans = spans[:: 1 + len(spans) // _SAMPLED_STATES]
    outputs = np.array([part.outputs[span] for part, span in spans])
    inputs = np.array([part.inputs[span] for part, span in spans])

    sampled, from_ramp = model.sampled()
    states = sampled.states_after(outputs[:, :-1], inputs[:, :-1], START_SPREAD)
    return states + with_ones(inputs[:, -1]) @ from_ramp.T


@dataclass(frozen=True)
class Baseline:
    record: ScaledRecord
    plant: StateSpaceModel  # in the record's unit coordinates, with the measured states first
    typical_states: np.ndarray  # (N, n)
    stored: LinearModel  # in the user's units

    @staticmethod
    def of(record: ScaledRecord, closed: ClosedForm) -> "Baseline":
        states = _typical_states(record, closed.model, closed.dead_time)
        mean = states.mean(axis=0)
        root_of_covariance = np.vstack([(states - mean) / np.sqrt(len(states)), _LEAST_SIZE * np.eye(len(mean))])
        model, change = outputs_first(closed.model, mean, root_of_covariance)

        step = even_step(record)
        plant = StateSpaceModel.linear(np.hstack([model.F, model.G]) / step)
        row = step * record.time_scale
        observer = Observer(row, record.scale[: record.size], model.K, model.noise, closed.dead_time, closed.horizon)
        window = record.window + closed.dead_time * row
        stored = LinearModel(*linear_terms(record, plant), model.hold, window, observer)
        return Baseline(record, plant, with_ones(states) @ change.T, stored)

    def as_training(self, job: Identification) -> Training:
        linear = replace(self.stored, is_network=True)
        origin = FromRecording(states=job.recording.states, hold=linear.hold, window=linear.window, linear=linear)
        return as_training(job, self.record, self.plant, self.typical_states, origin, "a linear model by least squares")
