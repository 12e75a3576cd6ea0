from functools import partial
from pathlib import Path

from rnnsynth.figures.overview import draw_accuracy, draw_sweep
from rnnsynth.figures.style import save
from rnnsynth.runs.job import Job
from rnnsynth.runs.summary import finished_rows, read_row, write_summary

with Job(snakemake) as job:
    params = snakemake.params
    swept = [key for key in params.overviews.values() if key]
    if params.sweep:
        rows = [read_row(Path(folder), values) for folder, values in params.points.items()]
    else:
        rows = finished_rows(Path("results"))
    for stem, key in params.overviews.items():
        draw = partial(draw_sweep, name=params.sweep, key=key, swept=swept) if key else draw_accuracy
        save(Path(stem), partial(draw, rows=rows))
    write_summary(rows, swept, snakemake.output)
