from rnnsynth.pipeline.synthesize import synthesize
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("network", synthesize(job.read("source"), job.read("fit"), job.settings))
