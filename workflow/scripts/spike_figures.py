from pathlib import Path

from rnnsynth.pipeline.draw import save_failure, save_spike_figures
from rnnsynth.runs.job import Job, RunFailed

with Job(snakemake) as job:
    folder = Path(snakemake.output[0]).parent
    try:
        save_spike_figures(job.read("source").name, job.read("network"), job.read("orbits"), folder)
    except RunFailed as failure:
        save_failure(str(failure), {Path(path).with_suffix("") for path in snakemake.output})
