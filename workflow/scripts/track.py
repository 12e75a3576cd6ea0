from pathlib import Path

from rnnsynth.files import write_json
from rnnsynth.runs.job import Job
from rnnsynth.runs.tracking.logger import MlflowExperiment
from rnnsynth.runs.tracking.store import Store
from rnnsynth.runs.tracking.views import log_overview, set_view

with Job(snakemake):
    params, runs = snakemake.params, snakemake.params.listing.runs
    experiment = MlflowExperiment(Store(Path("results")), params.experiment)
    experiment.log_runs(runs)
    set_view(experiment, runs, params.swept, bool(params.sweep))
    if params.sweep:
        log_overview(experiment, params.sweep, len(runs), snakemake.input.overview)
    write_json(
        snakemake.output.receipt, {"store": experiment.store.shown, "experiment": params.experiment, "runs": len(runs)}
    )
