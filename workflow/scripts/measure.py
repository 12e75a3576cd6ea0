from rnnsynth.pipeline.outcome import failure_metrics
from rnnsynth.runs.job import Job, RunFailed
from rnnsynth.runs.provenance import provenance

with Job(snakemake) as job:
    try:
        metrics = job.run_stage()
    except RunFailed as failure:
        metrics = failure_metrics(str(failure))
    job.write("record", snakemake.params.record | provenance())
    job.write("metrics", metrics)
