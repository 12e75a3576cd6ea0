from functools import partial
from pathlib import Path

from rnnsynth.figures.overview import draw_accuracy
from rnnsynth.figures.style import save
from rnnsynth.figures.sweeps import SweepResults, draw_lines, draw_map, draw_trade_offs
from rnnsynth.files import read_json
from rnnsynth.runs.job import Job
from rnnsynth.runs.summary import finished_rows, overviews, read_row, write_summary

with Job(snakemake):
    params, runs = snakemake.params, snakemake.params.listing.runs
    rows = [read_row(Path(run.folder), run.swept) for run in runs] if params.sweep else finished_rows(Path("results"))
    write_summary(rows, params.swept, snakemake.output)
    for row in rows:  # only now, as the table is the same whenever the runs are made
        row["training_seconds"] = read_json(Path(row["folder"], "run.json")).get("training_seconds")
    folder = Path(snakemake.output.csv).parent / "figures"
    for path in folder.glob("error_against_*"):  # of a setting that is no longer swept
        path.unlink()
    results = SweepResults(params.sweep, rows, params.swept)
    for name, (kind, keys) in overviews(bool(params.sweep), params.swept).items():
        draw = {
            "accuracy": partial(draw_accuracy, rows=rows),
            "sweep": partial(draw_lines, results=results, key=keys),
            "map": partial(draw_map, results=results, keys=keys),
            "trade_offs": partial(draw_trade_offs, results=results),
        }
        save(folder / name, draw[kind])
