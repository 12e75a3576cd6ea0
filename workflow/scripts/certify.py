from rnnsynth.pipeline.certify import certify
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    source, network, orbits = map(job.read, ("source", "network", "orbits"))
    job.write("proof", certify(source, network, orbits.times, job.settings, snakemake.params.dynamics))
