from pathlib import Path

from rnnsynth.pipeline.draw import save_failure, save_stress_figure
from rnnsynth.runs.job import Job, RunFailed

with Job(snakemake) as job:
    folder = Path(snakemake.output[0]).parent
    try:
        save_stress_figure(job.read("source").name, job.read("network"), job.read("stress"), folder)
    except RunFailed as failure:
        save_failure(str(failure), [folder / "stress"])
