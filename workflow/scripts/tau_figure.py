from pathlib import Path

from rnnsynth.figures.style import save
from rnnsynth.figures.tau_study import draw_tau_study
from rnnsynth.runs.job import Job

with Job(snakemake) as job:
    stem = Path(snakemake.output[0]).with_suffix("")
    save(stem, lambda figure: draw_tau_study(figure, job.read("source"), job.read("study")))
