from pathlib import Path

from rnnsynth.tracking.runs import log_runs
from rnnsynth.tracking.store import Store
from rnnsynth.workflow.job import Job

with Job(snakemake) as job:
    store, params = Store(Path("results")), snakemake.params
    log_runs(store, params.experiment, params.entries)
    job.write("receipt", {"store": store.shown, "experiment": params.experiment, "runs": len(params.entries)})
