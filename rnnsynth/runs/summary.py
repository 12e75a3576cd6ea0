"""A table of runs: as CSV with every metric, and as a short one to read."""

import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rnnsynth.files import (
    counted,
    project_root,
    read_json,
    rounded_down,
    rounded_up,
    short_number,
    write_csv,
    write_text,
)
from rnnsynth.metrics import DECLARATIONS
from rnnsynth.paper import PRINTED
from rnnsynth.runs.run_files import RunFiles, is_whole
from rnnsynth.runs.tables import PageTable, html_page, markdown_page
from rnnsynth.runs.verdict import headline, is_judged, is_reproduced, shortfalls, verdict
from rnnsynth.settings import RECIPES

_HEADINGS = {name: found.heading for name, found in DECLARATIONS.items() if found.heading}
_UNJUDGED = "An earlier release made it, which gave no such sentence."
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
    row |= {**swept, "trust": metrics.get("trust", _UNJUDGED), "cut_short": " and ".join(metrics.get("cut_short", ()))}
    row |= {"warnings": "; ".join(metrics["warnings"]), "folder": folder.as_posix()}
    if record["from_paper"] and (printed := PRINTED.get(record["system"])):
        row |= {f"printed_{key}": value for key, value in vars(printed).items()}
        row |= {"printed_e_max_root": printed.e_max**0.5, "reproduced": is_reproduced(row)}
    return row


def _is_finished(folder: Path) -> bool:
    return is_whole(str(folder / "metrics.json")) and is_whole(str(folder / "run.json"))


def finished_rows(results: Path) -> list[Row]:
    """Every run in the results folder, so that running one system alone keeps the others' rows."""
    folders = [path.parent for recipe in RECIPES for path in results.glob(f"{recipe}/*/metrics.json")]
    rows = [read_row(folder, {}) for folder in folders if _is_finished(folder)]
    order = {system: index for index, system in enumerate(PRINTED)}
    return sorted(rows, key=lambda row: (order.get(row["system"], len(order)), row["system"], row["recipe"]))


def _shown(key: str, value: Any) -> str:
    if isinstance(value, bool) and key in _HEADINGS:
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if key in DECLARATIONS and DECLARATIONS[key].bound:
        value = float(rounded_up(value))
    if key in DECLARATIONS and DECLARATIONS[key].horizon:
        value = float(rounded_down(value))
    return short_number(value, 3)


def _setting(value: Any) -> str:
    return short_number(value, 12) if isinstance(value, float) else str(value)


def _names(row: Row, swept: Sequence[str]) -> dict[str, str]:
    """Return the cells that tell that run from the others."""
    return {key: _setting(row[key]) for key in ("system", "recipe", *swept)}


def _trust_table(rows: Sequence[Row], swept: Sequence[str]) -> PageTable:
    body = [[*_names(row, swept).values(), row["trust"]] for row in rows]
    return PageTable("How far to trust each run", [*_names(rows[0], swept), "in a sentence"], body)


def _remarks_table(rows: Sequence[Row], swept: Sequence[str]) -> PageTable:
    remarks = [f"failed: {row['reason']}" if row["status"] == "failed" else row["warnings"] for row in rows]
    body = [[*_names(row, swept).values(), remark] for row, remark in zip(rows, remarks) if remark]
    return PageTable("Failures and warnings", [*_names(rows[0], swept), "remarks"], body)


def _figures_tables(rows: Sequence[Row], swept: Sequence[str]) -> list[PageTable]:
    """Return the runs' main metrics, with the paper's where it prints any, and what each column means."""
    shown: list[Row] = []
    for row in rows:
        if "printed_mse" in row and (not shown or shown[-1]["system"] != row["system"]):
            e_max = f"{short_number(row['printed_e_max'], 3)} (√: {short_number(row['printed_e_max_root'])})"
            shown.append({"system": row["system"], "recipe": "printed", **vars(PRINTED[row["system"]]), "e_max": e_max})
        shown.append(row | _names(row, swept))
    names = list(_names(rows[0], swept))
    metrics = [key for key in _HEADINGS if key not in names and any(row.get(key) is not None for row in shown)]
    body = [[_shown(key, row.get(key)) for key in (*names, *metrics)] for row in shown]
    meanings = [[_HEADINGS[key], _without_markup(DECLARATIONS[key].meaning)] for key in metrics]
    return [
        PageTable("All runs", [*names, *(_HEADINGS[key] for key in metrics)], body),
        PageTable("What the columns mean", ["column", "meaning"], meanings),
    ]


def _without_markup(meaning: str) -> str:
    return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", meaning).replace("`", "")


def _front_page(rows: Sequence[Row]) -> str:
    """Return the report's first page. It holds no text of a user's, since Snakemake reads it as a template."""
    failed = sum(row["status"] == "failed" for row in rows)
    followed = sum(row.get("orbits_followed") is True for row in rows)
    counts = f"{counted(len(rows), 'run')}: {failed} failed, and {followed} passed the test of following the orbits."
    cut = sum(bool(row["cut_short"]) for row in rows)
    if cut:
        counts += f" The clock cut {cut} short."
    verdict_line = headline(rows)
    lines = [f"**{counts}**"]
    if verdict_line:
        lines = [f"**{verdict_line}.**", *shortfalls(rows), f"{counts} That test asks for more than the paper does."]
    introduction = (project_root() / "workflow/report/workflow.rst").read_text(encoding="utf-8")
    return "\n\n".join([*lines, introduction])


def write_summary(rows: Sequence[Row], swept: Sequence[str], outputs: Mapping[str, str]) -> None:
    """`outputs` gives the paths for csv, markdown, html and the report's front page."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    write_csv(outputs["csv"], columns, ([row.get(key) for key in columns] for row in rows))
    tables = [*verdict(rows), *_figures_tables(rows, swept), _trust_table(rows, swept), _remarks_table(rows, swept)]
    tables = [table for table in tables if table.body]
    write_text(outputs["front_page"], _front_page(rows))
    write_text(outputs["markdown"], markdown_page(tables))
    write_text(outputs["html"], html_page(tables))


def overviews(is_sweep: bool, swept: Sequence[str]) -> dict[str, tuple[str, Any]]:
    """Return the figures over all runs: for each file's stem, its kind and the settings that it shows."""
    if not is_sweep:
        return {"accuracy": ("accuracy", None)}
    figures: dict[str, tuple[str, Any]] = {f"error_against_{key}": ("sweep", key) for key in swept}
    for first, second in itertools.combinations([key for key in swept if key != "seed"], 2):
        figures[f"error_against_{first}_and_{second}"] = ("map", (first, second))
    return figures | {"trade_offs": ("trade_offs", None)}


def _first_few(lines: list[str]) -> list[str]:
    return lines[:_MOST_NAMED] + ["  ..."] * (len(lines) > _MOST_NAMED)


def closing_message(root: str, runs: Sequence[RunFiles]) -> str:
    """How the runs have ended. Those of the paper's own recipe are judged by the verdict, which comes last."""
    failed, lost, cut, judged, ended, warned = [], [], [], [], 0, 0
    for files in (each for each in runs if _is_finished(Path(each.folder))):
        if read_json(files.record)["key"] != files.key:
            continue
        row, ended = read_row(Path(files.folder), {}), ended + 1
        if row["status"] == "failed":
            failed.append(f"  {files.label}: {row['reason']}")
        if row["cut_short"]:
            cut.append(f"  {files.label}: {row['cut_short']}")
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
        lines += [
            f"Of those that have a network, {len(lost)} must be used with care, as orbits_followed is false:",
            *_first_few(lost),
        ]
    if cut:
        lines += [f"The clock cut {len(cut)} short. Run the same command again to try those anew:", *_first_few(cut)]
    return "\n\n".join(["\n".join(lines), *(table.as_text() for table in verdict(judged)), *shortfalls(judged)])
