from rnnsynth.runs.job import Job
from rnnsynth.runs.stage_job import run_job
from rnnsynth.runs.work import gather_pictures

with Job(snakemake) as job:
    work, output = snakemake.params.work, snakemake.output
    run_job(work, output.entries, snakemake.input.earlier, snakemake.params.state, job.logs, job.attempt)
    if output.get("pictures"):
        gather_pictures(work, output.pictures)
