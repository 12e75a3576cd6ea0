"""Whether the paper is reproduced: its printed figures and its claims, beside what recipe `paper` gives."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import counted, read_json, short_number
from rnnsynth.paper import MSE_FACTOR, PRINTED
from rnnsynth.runs.tables import PageTable

Row = Mapping[str, Any]
CLAIMS_FILE = "claims.json"

_NOTES = (
    f"An example is reproduced if its MSE is at most {MSE_FACTOR} times the printed one, and the network has the "
    "system's kind of attractor. The paper's figures are in brackets. It prints no E_L.",
    "The paper's printed E_max appears to be a squared norm, so its square root stands here. Only fixed_point is "
    "known to be the paper's own set-up, so only its row compares like with like. The spectral radius r belongs to one "
    "trained network, not to the system.",
)


def is_reproduced(row: Row) -> bool | None:
    """For a run of one of the paper's examples. None if the attractors were not compared and the MSE allows it."""
    if row["status"] == "ok" and row["mse"] is None:  # a spiking network has no field to compare
        return None
    if row["status"] != "ok" or row["mse"] > MSE_FACTOR * PRINTED[row["system"]].mse:
        return False
    return row.get("attractor") == row["attractor_true"] if row.get("attractor_true") else None


def is_judged(row: Row) -> bool:
    """Whether the verdict is on that run."""
    return row["recipe"] == "paper" and "printed_mse" in row


def _example(row: Row) -> list[str]:
    def beside(key: str, printed: str | None = None) -> str:
        ours = "none" if row.get(key) is None else short_number(row[key])
        return f"{ours} ({short_number(row[printed or f'printed_{key}'])})"

    kinds = row.get("attractor") or "unknown", row.get("attractor_true") or "unknown"
    return [
        row["system"],
        beside("mse"),
        beside("e_max", "printed_e_max_root"),
        beside("e_orb"),
        "" if row["log10_e_l"] is None else f"{row['log10_e_l']:.1f}",
        f"{row['spectral_radius'] or 0:.3g} ({row['printed_spectral_radius']:.3g})",
        kinds[0] if kinds[0] == kinds[1] else f"{kinds[0]}, not {kinds[1]}",
        {True: "yes", False: "NO", None: "unknown"}[row["reproduced"]],
    ]


def _claims(row: Row) -> list[list[str]]:
    """Those that were tried on this very run, and not on an earlier one in its folder."""
    path = Path(row["folder"], CLAIMS_FILE)
    if not path.exists() or (tried := read_json(path))["key"] != read_json(path.with_name("run.json"))["key"]:
        return []
    return [[each["claim"], row["system"], each["evidence"], each["holds"]] for each in tried["claims"]]


def headline(rows: Sequence[Row]) -> str | None:
    """Return the verdict in a sentence, or None if none of the runs is of the paper."""
    judged = list(filter(is_judged, rows))
    if not judged:
        return None
    count = sum(bool(row["reproduced"]) for row in judged)
    return f"Recipe paper reproduces {count} of the {counted(len(judged), 'example')}"


def _why_not(row: Row) -> str:
    if row["status"] != "ok":
        return "its run has failed"
    if row["mse"] is not None and row["mse"] > MSE_FACTOR * row["printed_mse"]:
        return f"its MSE is over {MSE_FACTOR} times the printed one"
    if row["cut_short"]:
        return f"the clock cut {row['cut_short']} short, and the next call tries again"
    if row["reproduced"] is None:
        return "the attractors were not compared"
    return "the network has another kind of attractor"


def shortfalls(rows: Sequence[Row]) -> list[str]:
    """Return a sentence for each example that does not count as reproduced. They hold no text of a user's."""
    missed = [row for row in rows if is_judged(row) and not row["reproduced"]]
    return [f"{row['system']} does not count: {_why_not(row)}." for row in missed]


def verdict(rows: Sequence[Row]) -> list[PageTable]:
    """No table if none of the runs is of the paper."""
    rows = list(filter(is_judged, rows))
    if not rows:
        return []
    head = ["example", "MSE", "E_max", "E_orb", "log₁₀ E_L", "r", "attractor", "reproduced"]
    title = f"{headline(rows)} (printed figures in brackets)"
    tables = [PageTable(title, head, list(map(_example, rows)), [*shortfalls(rows), *_NOTES])]
    claims = [line for row in rows for line in _claims(row)]
    if claims:
        tables.append(PageTable("The paper's other claims", ["claim", "tried on", "evidence", "holds"], claims))
    return tables
