from rnnsynth.pipeline.integrate import follow_orbits
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("orbits", follow_orbits(job.read("source"), job.read("samples"), job.read("network")))
