"""Whether the paper is reproduced: its printed figures and its claims, beside what recipe `paper` gives."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import read_json
from rnnsynth.paper import MSE_FACTOR, PRINTED
from rnnsynth.runs.tables import Table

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
        ours = "none" if row.get(key) is None else f"{row[key]:.2g}".replace("e-0", "e-")
        return f"{ours} ({row[printed or f'printed_{key}']:.2g})".replace("e-0", "e-")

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


def verdict(rows: Sequence[Row]) -> list[Table]:
    """No table if none of the runs is of the paper."""
    if not (rows := list(filter(is_judged, rows))):
        return []
    count = sum(bool(row["reproduced"]) for row in rows)
    title = f"Recipe paper reproduces {count} of the {len(rows)} example(s) that were run (printed figures in brackets)"
    head = ["example", "MSE", "E_max", "E_orb", "log₁₀ E_L", "r", "attractor", "reproduced"]
    claims = [line for row in rows for line in _claims(row)]
    tables = [Table(title, head, list(map(_example, rows)), _NOTES)]
    return tables + [Table("The paper's other claims", ["claim", "tried on", "evidence", "holds"], claims)] * bool(
        claims
    )
