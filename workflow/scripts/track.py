from pathlib import Path

from rnnsynth.runs.job import Job
from rnnsynth.runs.tracking.logger import log_runs
from rnnsynth.runs.tracking.store import Store

with Job(snakemake) as job:
    store, params = Store(Path("results")), snakemake.params
    log_runs(store, params.experiment, params.entries)
    job.write("receipt", {"store": store.shown, "experiment": params.experiment, "runs": len(params.entries)})
