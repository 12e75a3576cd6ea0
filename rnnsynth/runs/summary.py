"""A table of runs: as CSV with every metric, and as a short one to read."""

import html
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import read_json, rounded_up, write_csv, write_text
from rnnsynth.metrics import DECLARATIONS
from rnnsynth.settings import RECIPES

# The captions of Trischler & D'Eleuterio (2016), in the paper's order.
PRINTED = {
    system: dict(zip(("spectral_radius", "mse", "e_max", "e_orb"), figures))
    for system, figures in {
        "fixed_point": (0.302, 7.5e-6, 8.9e-5, 3.1e-4),
        "two_fixed_points": (0.411, 8.1e-6, 0.0075, 0.033),
        "four_fixed_points": (0.492, 2.2e-5, 0.011, 0.044),
        "limit_cycle": (7.13, 1.4e-5, 0.0013, 3.2e-4),
        "van_der_pol": (85.2, 3.4e-3, 0.057, 0.047),
        "duffing": (0.303, 2.3e-6, 5.4e-3, 7.1e-4),
        "rossler": (47.1, 0.00267, 0.0053, 1.8e-4),
        "lorenz": (105, 0.0367, 0.249, 0.0079),
    }.items()
}
_HEADINGS = {name: found.heading for name, found in DECLARATIONS.items() if found.heading} | {"remarks": "remarks"}
_NOTES = (
    "E_max is the largest Euclidean residual found on held-out points. Only the proved E_max is a bound.",
    "The paper's printed E_max appears to be a squared norm, so its square root stands beside it. Only fixed_point is "
    "known to be the paper's own set-up, so only its rows compare like with like. The spectral radius r belongs to one "
    "trained network, not to the system.",
)
_STYLE = (
    "body{font:14px sans-serif;margin:2em}table{border-collapse:collapse}"
    "td,th{padding:.2em .8em;text-align:left;border-bottom:1px solid #ddd}"
)

Row = dict[str, Any]


def read_row(folder: Path, swept: Mapping[str, Any]) -> Row:
    record, metrics = read_json(folder / "run.json"), read_json(folder / "metrics.json")
    row = {"system": record["system"], "recipe": record["settings"]["recipe"], **swept, "status": metrics["status"]}
    row |= {key: record["settings"][key] for key in ("form", "activation", "seed", "tau", "hidden_units")}
    row |= {
        key: value
        for key, value in metrics.items()
        if not isinstance(value, dict | list) and (value is not None or key not in row)
    }
    row |= {**swept, "warnings": "; ".join(metrics["warnings"]), "folder": folder.as_posix()}
    if record["from_paper"] and (printed := PRINTED.get(record["system"])):
        row |= {f"printed_{key}": value for key, value in printed.items()} | {
            "printed_e_max_root": printed["e_max"] ** 0.5
        }
    return row


def finished_rows(results: Path) -> list[Row]:
    """Every run in the results folder, so that running one system alone keeps the others' rows."""
    folders = [path.parent for recipe in RECIPES for path in results.glob(f"{recipe}/*/metrics.json")]
    rows = [read_row(folder, {}) for folder in folders if (folder / "run.json").exists()]
    order = {system: index for index, system in enumerate(PRINTED)}
    return sorted(rows, key=lambda row: (order.get(row["system"], len(order)), row["system"], row["recipe"]))


def _shown(key: str, value: Any) -> str:
    if isinstance(value, bool) and key in _HEADINGS:
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return rounded_up(value) if key in DECLARATIONS and DECLARATIONS[key].bound else f"{value:.3g}"


def _readable(rows: Sequence[Row], swept: Sequence[str]) -> list[list[str]]:
    shown: list[Row] = []
    for row in rows:
        if "printed_mse" in row and (not shown or shown[-1]["system"] != row["system"]):
            printed = PRINTED[row["system"]] | {
                "e_max": f"{row['printed_e_max']:.3g} (√: {row['printed_e_max_root']:.2g})"
            }
            shown.append({"system": row["system"], "recipe": "printed", **printed})
        remarks = f"failed: {row['reason']}" if row["status"] == "failed" else row["warnings"]
        shown.append(row | {key: str(row[key]).removesuffix(".0") for key in swept} | {"remarks": remarks or None})
    keys = [
        key
        for key in dict.fromkeys(["system", "recipe", *swept, *_HEADINGS])
        if any(row.get(key) is not None for row in shown)
    ]
    return [[_HEADINGS.get(key, key) for key in keys], *([_shown(key, row.get(key)) for key in keys] for row in shown)]


def write_summary(rows: Sequence[Row], swept: Sequence[str], outputs: Mapping[str, str]) -> None:
    """`outputs` gives the paths for csv, markdown and html."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(outputs["csv"], columns, ([row.get(key) for key in columns] for row in rows))
    head, *body = _readable(rows, swept)
    notes = _NOTES[: 1 + ("printed_mse" in columns)]
    lines = [
        [re.sub(r"([\\`*|<>\[\]&$])", r"\\\1", " ".join(cell.split())) for cell in line]
        for line in (head, ["---"] * len(head), *body)
    ]
    write_text(
        outputs["markdown"], "\n\n".join(["\n".join(f"| {' | '.join(line)} |" for line in lines), *notes]) + "\n"
    )
    table = "\n".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in line) + "</tr>"
        for tag, line in (("th", head), *(("td", line) for line in body))
    )
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    page = f'<!doctype html><meta charset="utf-8"><title>Summary</title><style>{_STYLE}</style>'
    write_text(outputs["html"], f"{page}\n<table>\n{table}\n</table>\n{paragraphs}\n")


def _first_few(lines: list[str]) -> list[str]:
    return lines[:10] + ["  ..."] * (len(lines) > 10)


def closing_message(root: str, labels: Mapping[str, str]) -> str:
    """How the runs, given as folder -> label, have ended."""
    paths = {label: Path(root, folder, "metrics.json") for folder, label in labels.items()}
    ended = {label: read_json(path) for label, path in paths.items() if path.exists()}
    failed = [f"  {label}: {metrics['reason']}" for label, metrics in ended.items() if metrics["status"] == "failed"]
    counts = [f"{len(ended) - len(failed)} ok", f"{len(failed)} failed"]
    counts += [f"{count} not finished"] if (count := len(labels) - len(ended)) else []
    warned = sum(bool(metrics["warnings"]) for metrics in ended.values())
    head = f"{len(labels)} run(s): {', '.join(counts)}" + f"; {warned} with warnings" * bool(warned)
    lost = [
        f"  {label}: {metrics['warnings'][0]}"
        for label, metrics in ended.items()
        if metrics["status"] == "ok" and metrics.get("orbits_followed") is False
    ]
    lines = [f"{head}. The results are in {root}.", *_first_few(failed)]
    if lost:
        lines += [f"In {len(lost)} of those that are ok, orbits_followed is false:", *_first_few(lost)]
    return "\n".join(lines)
