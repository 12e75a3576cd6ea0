"""Where PyTorch trains."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from rnnsynth.errors import InputError


def torch_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError):
        raise InputError(f"device: {name!r} is not available to this PyTorch. Use 'cpu', or a build for it.") from None


@contextmanager
def on_one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
