from rnnsynth.files import write_json
from rnnsynth.pipeline.claims import try_claims
from rnnsynth.runs.job import Job
from rnnsynth.runs.stage_files import only_product

with Job(snakemake):
    point = snakemake.params.point
    claims = try_claims(only_product(snakemake.input.source), only_product(snakemake.input.fit), point.settings)
    write_json(snakemake.output.claims, {"key": point.key, "claims": claims})
