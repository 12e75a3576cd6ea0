from rnnsynth.files import atomic_path
from rnnsynth.pipeline.tau_study import study_tau
from rnnsynth.runs.job import Job
from rnnsynth.runs.stage_files import Entry, append_entry, only_product

with Job(snakemake), atomic_path(snakemake.output.study) as path:
    point = snakemake.params.point
    study = study_tau(only_product(snakemake.input.source), only_product(snakemake.input.fit), point.settings)
    append_entry(path, Entry(point.key), study)
