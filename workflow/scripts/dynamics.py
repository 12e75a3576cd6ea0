from rnnsynth.pipeline.dynamics import analyse_dynamics
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    source, network, orbits = map(job.read, ("source", "network", "orbits"))
    job.write("dynamics", analyse_dynamics(source, network, orbits, job.settings))
