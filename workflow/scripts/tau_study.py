from rnnsynth.pipeline.tau_study import study_tau
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("study", study_tau(job.read("source"), job.read("fit"), job.settings))
