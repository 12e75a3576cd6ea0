from pathlib import Path

from rnnsynth.pipeline.draw import save_diagram_figure, save_failure
from rnnsynth.runs.job import Job, RunFailed

with Job(snakemake) as job:
    folder = Path(snakemake.output[0]).parent
    try:
        save_diagram_figure(job.read("source").name, job.read("network"), job.read("diagram"), folder)
    except RunFailed as failure:
        save_failure(str(failure), [folder / "bifurcations"])
