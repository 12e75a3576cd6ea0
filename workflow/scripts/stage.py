from rnnsynth.pipeline.stages import STAGES
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write(STAGES[snakemake.rule].product, job.run_stage())
