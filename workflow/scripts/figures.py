from pathlib import Path

from rnnsynth.pipeline.draw import save_failure, save_figures
from rnnsynth.pipeline.products import Run
from rnnsynth.runs.job import Job, RunFailed

with Job(snakemake) as job:
    try:
        save_figures(Run.of(job.products()), Path(snakemake.input.metrics).parent)
    except RunFailed as failure:
        save_failure(str(failure), {Path(path).with_suffix("") for path in snakemake.output})
