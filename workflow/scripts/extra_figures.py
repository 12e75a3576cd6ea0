"""The figures that only some runs have. Each of their rules draws one product beside the network."""

from pathlib import Path

from rnnsynth.pipeline.draw import save_diagram_figure, save_failure, save_spike_figures, save_stress_figure
from rnnsynth.runs.job import Job, RunFailed

DRAWINGS = {
    "stress_figure": (save_stress_figure, "stress"),
    "spike_figures": (save_spike_figures, "orbits"),
    "diagram_figure": (save_diagram_figure, "diagram"),
}

with Job(snakemake) as job:
    save, product = DRAWINGS[snakemake.rule]
    try:
        save(job.read("source").name, job.read("network"), job.read(product), Path(snakemake.output[0]).parent)
    except RunFailed as failure:
        save_failure(str(failure), {Path(path).with_suffix("") for path in snakemake.output})
