from rnnsynth.pipeline.outcome import failure_metrics
from rnnsynth.runs.job import Job, RunFailed, record_of

with Job(snakemake) as job:
    try:
        metrics, training = job.run_stage(), job.read("fit")
    except RunFailed as failure:
        metrics, training = failure_metrics(str(failure)), None
    job.write("record", record_of(snakemake.params.record, training))
    job.write("metrics", metrics)
