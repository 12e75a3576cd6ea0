from rnnsynth.runs.batch_job import run_batch
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    run_batch(snakemake.params.order, snakemake.log[0], snakemake.resources.attempt)
    job.write("receipt", {"order": snakemake.params.order})
