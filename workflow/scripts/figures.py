from pathlib import Path

from rnnsynth.pipeline.draw import save_failure, save_figures
from rnnsynth.pipeline.products import Findings, Run
from rnnsynth.workflow.job import Job, RunFailed

with Job(snakemake) as job:
    try:
        products = [
            job.read(name, Findings())
            for name in ("source", "fit", "network", "orbits", "proof", "dynamics", "metrics")
        ]
        save_figures(Run(*products), Path(snakemake.input.metrics).parent)
    except RunFailed as failure:
        save_failure(str(failure), {Path(path).with_suffix("") for path in snakemake.output})
