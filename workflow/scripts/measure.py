from rnnsynth.pipeline.measure import failure_metrics, measure
from rnnsynth.pipeline.products import Run
from rnnsynth.runs.job import Job, RunFailed
from rnnsynth.runs.provenance import provenance

with Job(snakemake) as job:
    try:
        run = Run(*map(job.read, ("source", "fit", "network", "orbits", "proof", "dynamics", "stress")))
        metrics = measure(run, job.read("samples"), job.settings)
    except RunFailed as failure:
        metrics = failure_metrics(str(failure))
    job.write("record", snakemake.params.record | provenance())
    job.write("metrics", metrics)
