"""What a call of `plot` asks for beside its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from rnnsynth.errors import InputError, quote, suggestion
from rnnsynth.importers.sources import Opened

Drawing = Callable[[Figure], None]  # all is computed and checked already, so that no error leaves an empty figure


@dataclass(frozen=True)
class Request:
    kind: str
    source: Opened | None
    inputs: Mapping[str, Any] | None
    against: str | Sequence[str] | None
    has_axes: bool

    def variables(self, known: Sequence[str], most: int) -> list[str]:
        """Return the names on the figure's axes: those that were asked for, or else the first of the known ones."""
        if self.against is None:
            return list(known[:most])
        names = [self.against] if isinstance(self.against, str) else list(self.against)
        if not 0 < len(set(names)) == len(names) <= most:
            raise InputError(f"against: {quote(self.against)} cannot be used. Give up to {most} different name(s).")
        for name in names:
            if name not in known:
                raise InputError(f"against: there is no {quote(name)} to draw. {suggestion(str(name), known)}")
        return names
