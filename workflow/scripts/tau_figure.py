from pathlib import Path

from rnnsynth.figures.style import save
from rnnsynth.figures.tau_study import draw_tau_study
from rnnsynth.runs.job import Job
from rnnsynth.runs.stage_files import only_product

with Job(snakemake):
    stem = Path(snakemake.output[0]).with_suffix("")
    system, study = only_product(snakemake.input.source), only_product(snakemake.input.study)
    save(stem, lambda figure: draw_tau_study(figure, system, study))
