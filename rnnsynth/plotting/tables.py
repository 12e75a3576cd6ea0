"""The workflow's figures of many runs, from its `summary.csv` as a DataFrame."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rnnsynth.errors import InputError
from rnnsynth.figures.overview import draw_accuracy
from rnnsynth.figures.sweeps import SweepResults, draw_lines, draw_map, draw_trade_offs
from rnnsynth.plotting.requests import Drawing, Request


def _results(table: Any) -> SweepResults:
    """Return the table's runs. The swept settings are its columns before `status` that have several values."""
    columns = [str(column) for column in table.columns]
    if not {"system", "recipe", "status"} <= set(columns):
        raise InputError("this table is no summary of runs. Read the workflow's summary.csv with pandas.")
    settings = [column for column in columns[: columns.index("status")] if column != "system"]
    swept = [column for column in settings if table[column].nunique() > 1]

    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    for row in rows:
        row["printed_e_max"] = row.get("printed_e_max")
        if row["printed_e_max"] is None:  # which the figure tells by the absent key
            del row["printed_e_max"]
    return SweepResults("the sweep", rows, swept)


def _accuracy(table: Any, request: Request) -> Drawing:
    return partial(draw_accuracy, rows=_results(table).rows)


def _sweep(table: Any, request: Request) -> Drawing:
    results = _results(table)
    if not results.swept:
        raise InputError("no setting varies in this table. Draw the kind 'accuracy'.")
    (key,) = request.variables(results.swept, 1)
    return partial(draw_lines, results=results, key=key)


def _map(table: Any, request: Request) -> Drawing:
    results = _results(table)
    keys = request.variables(results.other_settings(), 2)
    if len(keys) < 2:
        raise InputError("a map needs two swept settings. Name them with `against`, or draw the kind 'sweep'.")
    return partial(draw_map, results=results, keys=(keys[0], keys[1]))


def _trade_offs(table: Any, request: Request) -> Drawing:
    return partial(draw_trade_offs, results=_results(table))


KINDS: dict[str, Callable[[Any, Request], Drawing]] = {
    "accuracy": _accuracy,
    "sweep": _sweep,
    "map": _map,
    "trade_offs": _trade_offs,
}
