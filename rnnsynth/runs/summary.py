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
from rnnsynth.runs.run_files import is_whole
from rnnsynth.runs.tables import PageTable, html_page, markdown_page
from rnnsynth.runs.verdict import headline, is_reproduced, shortfalls, verdict
from rnnsynth.settings import RECIPES

# The metrics that have a heading are the main ones, which the short table shows.
_HEADINGS = {name: declared.heading for name, declared in DECLARATIONS.items() if declared.heading}
_SETTINGS_IN_ROW = ("form", "activation", "seed", "tau", "hidden_units")
_UNJUDGED = "An earlier release made it, which gave no such sentence."
_METRIC_DIGITS = 3
_SETTING_DIGITS = 12  # enough to tell a grid's values apart, and too few to show the rounding of a float
_MARKDOWN_LINK = re.compile(r"\[([^]]*)\]\([^)]*\)")

Row = dict[str, Any]  # one run's cells by their columns, in the order of the CSV file


def _add_printed_figures(row: Row) -> None:
    """Add the paper's figures to the row of one of its examples, and whether the run reproduces them."""
    printed = PRINTED[row["system"]]
    for key, value in vars(printed).items():
        row[f"printed_{key}"] = value
    row["printed_e_max_root"] = printed.e_max**0.5
    row["reproduced"] = is_reproduced(row)


def read_row(folder: Path, swept: Mapping[str, Any]) -> Row:
    """Return the row of the run in that folder, which was made with those values of a sweep's grid.

    Where a setting is a metric too, as `tau` is, the row has the swept value, or else the metric, or else the setting.
    """
    record = read_json(folder / "run.json")
    metrics = read_json(folder / "metrics.json")
    settings = record["settings"]

    row = {"system": record["system"], "recipe": settings["recipe"], **swept, "status": metrics["status"]}
    for key in _SETTINGS_IN_ROW:
        row[key] = settings[key]
    for key, value in metrics.items():
        fits_a_cell = not isinstance(value, dict | list)
        would_erase = value is None and key in row
        if fits_a_cell and not would_erase:
            row[key] = value
    row.update(swept)

    row["trust"] = metrics.get("trust", _UNJUDGED)
    row["cut_short"] = " and ".join(metrics.get("cut_short", ()))
    row["warnings"] = "; ".join(metrics["warnings"])
    row["folder"] = folder.as_posix()
    if record["from_paper"] and record["system"] in PRINTED:
        _add_printed_figures(row)
    return row


def is_finished(folder: Path) -> bool:
    """Return whether the folder has the whole files from which a row is read."""
    return is_whole(str(folder / "metrics.json")) and is_whole(str(folder / "run.json"))


def finished_rows(results: Path) -> list[Row]:
    """Return a row for every run in the results folder, so that running one system alone keeps the others' rows.

    The paper's examples come first, in the paper's order.
    """
    folders = [path.parent for recipe in RECIPES for path in results.glob(f"{recipe}/*/metrics.json")]
    rows = [read_row(folder, swept={}) for folder in folders if is_finished(folder)]
    ranks = {system: rank for rank, system in enumerate(PRINTED)}

    def position(row: Row) -> tuple[int, str, str]:
        return ranks.get(row["system"], len(ranks)), row["system"], row["recipe"]

    return sorted(rows, key=position)


def _cell_text(key: str, value: Any) -> str:
    """Return a value as the short table shows it. What is proved is rounded so that it stays true."""
    if value is None:
        return ""
    if isinstance(value, bool) and key in _HEADINGS:
        return "yes" if value else "NO"
    if not isinstance(value, float):
        return str(value)

    declared = DECLARATIONS.get(key)
    if declared and declared.bound:
        value = float(rounded_up(value))
    if declared and declared.horizon:
        value = float(rounded_down(value))
    return short_number(value, _METRIC_DIGITS)


def _setting_text(value: Any) -> str:
    return short_number(value, _SETTING_DIGITS) if isinstance(value, float) else str(value)


def _naming_cells(row: Row, swept: Sequence[str]) -> dict[str, str]:
    """Return the cells that tell that run from the others."""
    return {key: _setting_text(row[key]) for key in ("system", "recipe", *swept)}


def _trust_table(rows: Sequence[Row], swept: Sequence[str]) -> PageTable:
    head = [*_naming_cells(rows[0], swept), "in a sentence"]
    body = [[*_naming_cells(row, swept).values(), row["trust"]] for row in rows]
    return PageTable("How far to trust each run", head, body)


def _remarks_table(rows: Sequence[Row], swept: Sequence[str]) -> PageTable:
    head = [*_naming_cells(rows[0], swept), "remarks"]
    body = []
    for row in rows:
        remark = f"failed: {row['reason']}" if row["status"] == "failed" else row["warnings"]
        if remark:
            body.append([*_naming_cells(row, swept).values(), remark])
    return PageTable("Failures and warnings", head, body)


def _printed_row(row: Row) -> Row:
    """Return a row with the paper's own figures for that run's system."""
    e_max = short_number(row["printed_e_max"], _METRIC_DIGITS)
    root = short_number(row["printed_e_max_root"])
    printed = vars(PRINTED[row["system"]])
    return {"system": row["system"], "recipe": "printed", **printed, "e_max": f"{e_max} (√: {root})"}


def _shown_rows(rows: Sequence[Row], swept: Sequence[str]) -> list[Row]:
    """Return the rows of the short table. The paper's figures stand above the runs of each of its examples."""
    shown: list[Row] = []
    for row in rows:
        begins_a_system = not shown or shown[-1]["system"] != row["system"]
        if begins_a_system and "printed_mse" in row:
            shown.append(_printed_row(row))
        shown.append(row | _naming_cells(row, swept))
    return shown


def _without_markup(meaning: str) -> str:
    return _MARKDOWN_LINK.sub(r"\1", meaning).replace("`", "")


def _metrics_tables(rows: Sequence[Row], swept: Sequence[str]) -> list[PageTable]:
    """Return the table of the runs' main metrics, and one that says what each column means."""
    shown = _shown_rows(rows, swept)
    naming_keys = list(_naming_cells(rows[0], swept))
    metric_keys = []
    for key in _HEADINGS:
        if key not in naming_keys and any(row.get(key) is not None for row in shown):
            metric_keys.append(key)

    head = naming_keys + [_HEADINGS[key] for key in metric_keys]
    body = []
    for row in shown:
        body.append([_cell_text(key, row.get(key)) for key in naming_keys + metric_keys])
    meanings = [[_HEADINGS[key], _without_markup(DECLARATIONS[key].meaning)] for key in metric_keys]
    return [PageTable("All runs", head, body), PageTable("What the columns mean", ["column", "meaning"], meanings)]


def _front_page(rows: Sequence[Row]) -> str:
    """Return the report's first page. It holds no text of a user's, since Snakemake reads it as a template."""
    failed = sum(row["status"] == "failed" for row in rows)
    followed = sum(row.get("orbits_followed") is True for row in rows)
    counts = f"{counted(len(rows), 'run')}: {failed} failed, and {followed} passed the test of following the orbits."
    cut_short = sum(bool(row["cut_short"]) for row in rows)
    if cut_short:
        counts += f" The clock cut {cut_short} short."

    verdict_line = headline(rows)
    if verdict_line:
        caveat = "That test asks for more than the paper does."
        paragraphs = [f"**{verdict_line}.**", *shortfalls(rows), f"{counts} {caveat}"]
    else:
        paragraphs = [f"**{counts}**"]
    introduction = (project_root() / "workflow/report/workflow.rst").read_text(encoding="utf-8")
    return "\n\n".join([*paragraphs, introduction])


def write_summary(rows: Sequence[Row], swept: Sequence[str], outputs: Mapping[str, str]) -> None:
    """Write the summary in all its forms. `outputs` has their paths as `csv`, `markdown`, `html` and `front_page`."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = ([row.get(key) for key in columns] for row in rows)
    write_csv(outputs["csv"], columns, lines)

    tables = [*verdict(rows), *_metrics_tables(rows, swept), _trust_table(rows, swept), _remarks_table(rows, swept)]
    tables = [table for table in tables if table.body]
    write_text(outputs["front_page"], _front_page(rows))
    write_text(outputs["markdown"], markdown_page(tables))
    write_text(outputs["html"], html_page(tables))


def overviews(is_sweep: bool, swept: Sequence[str]) -> dict[str, tuple[str, Any]]:
    """Return the figures over all runs: for each file's stem, its kind and the settings that it shows."""
    if not is_sweep:
        return {"accuracy": ("accuracy", None)}

    figures: dict[str, tuple[str, Any]] = {}
    for key in swept:
        figures[f"error_against_{key}"] = ("sweep", key)
    map_axes = [key for key in swept if key != "seed"]
    for first, second in itertools.combinations(map_axes, 2):
        figures[f"error_against_{first}_and_{second}"] = ("map", (first, second))
    figures["trade_offs"] = ("trade_offs", None)
    return figures
