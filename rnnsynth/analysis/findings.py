"""What `certify`, `stress` and `bifurcations` return to users: dicts that also explain themselves."""

from typing import Any

from rnnsynth import reports
from rnnsynth.records import ProofFields, Record, StressFields
from rnnsynth.summaries import Summarised, Topics


class Certificate(ProofFields, Summarised):
    """The result of `certify`. It has the metrics on proofs that docs/reference/metrics.md lists, and these facts."""

    hidden_units: int | None
    form: str | None
    domain: dict[str, list[float]] | None
    e_max: float | None
    duration: float | None
    orbit_tolerance: float | None
    rewrites: list[str] | None

    def _topics(self) -> Topics:
        return {"Proofs": reports.certificate_lines(self)}


class StressResult(StressFields, Summarised):
    """The result of `stress`, with the metrics on faults that docs/reference/metrics.md lists."""

    _recipe: str | None = None
    _title: str = ""
    _curves: Any = None  # for `plot`

    def _topics(self) -> Topics:
        return {"Faults": reports.stress_lines(self, self._recipe)}


class SpecialPoint(Record):
    """One bifurcation in a `Diagram`."""

    kind: str
    value: float
    state: list[float]
    period: float | None
    degenerate: bool


class Diagram(Record, Summarised):
    """The result of `bifurcations`. docs/guides/bifurcations.md explains its keys."""

    parameter: str
    range: list[float]
    held: dict[str, float]
    states: list[str]
    searched: dict[str, list[float | None]]
    system: list[SpecialPoint] | None
    network: list[SpecialPoint]
    pairs: list[dict[str, Any]]
    lost: dict[str, list[str]]
    branches: dict[str, list[Any]]

    _title: str = ""
    _sides: Any = None  # for `plot`

    def __repr__(self) -> str:
        """Return the dict's text, but without the thousands of numbers under `branches`."""
        return repr({**self, "branches": ...})

    def _topics(self) -> Topics:
        return {"Bifurcations": reports.bifurcation_lines(self)}

    def to_dataframe(self) -> Any:
        """Return the points of all branches as a pandas DataFrame."""
        import pandas

        return pandas.DataFrame(self.branches)
