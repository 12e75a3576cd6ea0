"""What an export's own check has measured."""

from typing import NamedTuple


class Checked(NamedTuple):
    error: float
    sentence: str  # that says what the error is, for the terminal and for the file
