from rnnsynth.pipeline.train import train
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("fit", train(job.read("source"), job.read("samples"), job.settings))
