from rnnsynth.pipeline.sample import sample
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("samples", sample(job.read("source"), job.settings))
