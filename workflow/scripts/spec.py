from rnnsynth.importers.sources import build_source
from rnnsynth.pipeline.carry import carried
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    job.write("source", carried(build_source(snakemake.params.description, snakemake.params.origin)))
