"""Measurements of accuracy, speed and memory, beside the real peers. Run them with `make benchmark`."""
