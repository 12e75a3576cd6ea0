"""A table of runs: as CSV with every metric, and as a short one to read."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import project_root, read_json, rounded_up, write_csv, write_text
from rnnsynth.metrics import DECLARATIONS
from rnnsynth.paper import PRINTED
from rnnsynth.runs.run_files import RunFiles
from rnnsynth.runs.tables import Table, html_page, markdown_page
from rnnsynth.runs.verdict import is_judged, is_reproduced, verdict
from rnnsynth.settings import RECIPES

_HEADINGS = {name: found.heading for name, found in DECLARATIONS.items() if found.heading} | {
    "reproduced": "reproduced",
    "remarks": "remarks",
}
_NOTE = "E_max is the largest Euclidean residual found on held-out points. Only the proved E_max is a bound."
_MOST_NAMED = 10  # runs in each list of the closing message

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
        row |= {f"printed_{key}": value for key, value in vars(printed).items()}
        row |= {"printed_e_max_root": printed.e_max**0.5, "reproduced": is_reproduced(row)}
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


def _runs_table(rows: Sequence[Row], swept: Sequence[str]) -> Table:
    shown: list[Row] = []
    for row in rows:
        if "printed_mse" in row and (not shown or shown[-1]["system"] != row["system"]):
            e_max = f"{row['printed_e_max']:.3g} (√: {row['printed_e_max_root']:.2g})"
            shown.append({"system": row["system"], "recipe": "printed", **vars(PRINTED[row["system"]]), "e_max": e_max})
        remarks = f"failed: {row['reason']}" if row["status"] == "failed" else row["warnings"]
        shown.append(row | {key: str(row[key]).removesuffix(".0") for key in swept} | {"remarks": remarks or None})
    keys = [
        key
        for key in dict.fromkeys(["system", "recipe", *swept, *_HEADINGS])
        if any(row.get(key) is not None for row in shown)
    ]
    body = [[_shown(key, row.get(key)) for key in keys] for row in shown]
    return Table("All runs", [_HEADINGS.get(key, key) for key in keys], body, [_NOTE])


def write_summary(rows: Sequence[Row], swept: Sequence[str], outputs: Mapping[str, str]) -> None:
    """`outputs` gives the paths for csv, markdown, html and the report's front page."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(outputs["csv"], columns, ([row.get(key) for key in columns] for row in rows))
    *judged, _ = tables = [*verdict(rows), _runs_table(rows, swept)]
    introduction = (project_root() / "workflow/report/workflow.rst").read_text(encoding="utf-8")
    write_text(outputs["front_page"], "\n\n".join([*(table.as_rst() for table in judged), introduction]))
    write_text(outputs["markdown"], markdown_page(tables))
    write_text(outputs["html"], html_page(tables))


def _first_few(lines: list[str]) -> list[str]:
    return lines[:_MOST_NAMED] + ["  ..."] * (len(lines) > _MOST_NAMED)


def closing_message(root: str, runs: Sequence[RunFiles]) -> str:
    """How the runs have ended. Those of the paper's own recipe are judged by the verdict, which comes last."""
    failed, lost, judged, ended, warned = [], [], [], 0, 0
    for files in (each for each in runs if Path(each.metrics).exists() and Path(each.record).exists()):
        row, ended = read_row(Path(files.folder), {}), ended + 1
        if row["status"] == "failed":
            failed.append(f"  {files.label}: {row['reason']}")
        if is_judged(row):
            judged.append(row)
            continue
        warned += bool(row["warnings"])
        if row["status"] == "ok" and row.get("orbits_followed") is False:
            lost.append(f"  {files.label}: {read_json(files.metrics)['warnings'][0]}")
    counts = [f"{ended - len(failed)} ok", f"{len(failed)} failed"]
    counts += [f"{len(runs) - ended} not finished"] * (ended < len(runs))
    head = f"{len(runs)} run(s): {', '.join(counts)}" + f"; {warned} with warnings" * bool(warned)
    lines = [f"{head}. The results are in {root}.", *_first_few(failed)]
    if lost:
        lines += [f"In {len(lost)} of those that are ok, orbits_followed is false:", *_first_few(lost)]
    return "\n\n".join(["\n".join(lines), *(table.as_text() for table in verdict(judged))])
