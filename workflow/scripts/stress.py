from rnnsynth.pipeline.stress import stress
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("stress", stress(job.read("source"), job.read("network"), job.settings.seed))
