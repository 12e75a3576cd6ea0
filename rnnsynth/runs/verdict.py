"""Whether the paper is reproduced: its printed figures and its claims, beside what recipe `paper` gives.

An example is reproduced if its MSE is at most `MSE_FACTOR` times the printed one, and its network has the same kind of
attractor as the system. A row is one run's line of the summary.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import counted, read_json, short_number
from rnnsynth.paper import MSE_FACTOR, PRINTED
from rnnsynth.runs.tables import PageTable

Row = Mapping[str, Any]
CLAIMS_FILE = "claims.json"

_ANSWERS = {True: "yes", False: "NO", None: "unknown"}
_NOTES = (
    f"An example is reproduced if its MSE is at most {MSE_FACTOR} times the printed one, and the network has the "
    "system's kind of attractor. The paper's figures are in brackets. It prints no E_L.",
    "The paper's printed E_max appears to be a squared norm, so its square root stands here. Only fixed_point is "
    "known to be the paper's own set-up, so only its row compares like with like. The spectral radius r belongs to one "
    "trained network, not to the system.",
)


def is_reproduced(row: Row) -> bool | None:
    """Return whether a run reproduces one of the paper's examples, or None if that cannot be told."""
    if row["status"] != "ok":
        return False
    if row["mse"] is None:  # a spiking network has no field to compare
        return None
    if row["mse"] > MSE_FACTOR * PRINTED[row["system"]].mse:
        return False
    if not row.get("attractor_true"):  # the attractors were not compared
        return None
    return row.get("attractor") == row["attractor_true"]


def is_judged(row: Row) -> bool:
    """Return whether the verdict is on that run, as it is on the paper's own recipe with the paper's examples."""
    return row["recipe"] == "paper" and "printed_mse" in row


def _beside_printed(ours: float | None, printed: float) -> str:
    our_text = "none" if ours is None else short_number(ours)
    return f"{our_text} ({short_number(printed)})"


def _attractor_cell(row: Row) -> str:
    of_network = row.get("attractor") or "unknown"
    of_system = row.get("attractor_true") or "unknown"
    if of_network == of_system:
        return of_network
    return f"{of_network}, not {of_system}"


def _example_cells(row: Row) -> dict[str, str]:
    """Return the example's line of the verdict, by the columns' headings."""
    log10_e_l = row["log10_e_l"]
    spectral_radius = row["spectral_radius"] or 0
    return {
        "example": row["system"],
        "MSE": _beside_printed(row.get("mse"), row["printed_mse"]),
        "E_max": _beside_printed(row.get("e_max"), row["printed_e_max_root"]),
        "E_orb": _beside_printed(row.get("e_orb"), row["printed_e_orb"]),
        "log₁₀ E_L": "" if log10_e_l is None else f"{log10_e_l:.1f}",
        "r": f"{spectral_radius:.3g} ({row['printed_spectral_radius']:.3g})",
        "attractor": _attractor_cell(row),
        "reproduced": _ANSWERS[row["reproduced"]],
    }


def _claim_lines(row: Row) -> list[list[str]]:
    """Return a line for each claim that was tried on this very run, and not on an earlier one in its folder."""
    path = Path(row["folder"], CLAIMS_FILE)
    if not path.exists():
        return []
    tried = read_json(path)
    record = read_json(path.with_name("run.json"))
    if tried["key"] != record["key"]:
        return []
    return [[claim["claim"], row["system"], claim["evidence"], claim["holds"]] for claim in tried["claims"]]


def headline(rows: Sequence[Row]) -> str | None:
    """Return the verdict in a sentence, or None if none of the runs is of the paper."""
    judged = [row for row in rows if is_judged(row)]
    if not judged:
        return None
    count = sum(bool(row["reproduced"]) for row in judged)
    return f"Recipe paper reproduces {count} of the {counted(len(judged), 'example')}"


def _why_not_reproduced(row: Row) -> str:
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
    return [f"{row['system']} does not count: {_why_not_reproduced(row)}." for row in missed]


def verdict(rows: Sequence[Row]) -> list[PageTable]:
    """Return the table of the paper's examples, and that of its claims if any were tried.

    There is no table if none of the runs is of the paper.
    """
    judged = [row for row in rows if is_judged(row)]
    if not judged:
        return []

    examples = [_example_cells(row) for row in judged]
    examples_table = PageTable(
        title=f"{headline(judged)} (printed figures in brackets)",
        head=list(examples[0]),
        body=[list(cells.values()) for cells in examples],
        notes=[*shortfalls(judged), *_NOTES],
    )
    claims = [line for row in judged for line in _claim_lines(row)]
    if not claims:
        return [examples_table]
    claims_table = PageTable("The paper's other claims", ["claim", "tried on", "evidence", "holds"], claims)
    return [examples_table, claims_table]
