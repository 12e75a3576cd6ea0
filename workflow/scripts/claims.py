from rnnsynth.pipeline.claims import try_claims
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    claims = try_claims(job.read("source"), job.read("fit"), job.settings)
    job.write("claims", {"key": snakemake.params.key, "claims": claims})
