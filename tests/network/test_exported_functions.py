import numpy as np
import pytest
import scipy.special
import torch

import rnnsynth
from rnnsynth.exporters.spikes import SpikeSession
from rnnsynth.exporters.torch_module import _OPERATIONS


def test_exprel_on_tensors_is_scipys_at_zero_too():
    x = np.array([-2.0, 0.0, 1e-9, 0.5])
    np.testing.assert_allclose(_OPERATIONS["exprel"](torch.tensor(x)), scipy.special.exprel(x))


def test_spikes_over_no_time_blame_the_duration():
    with pytest.raises(rnnsynth.InputError, match="^duration: 0"):
        SpikeSession(trials=5, bin=0.01, duration=0, rate=20.0, inputs={}, seed=0)
