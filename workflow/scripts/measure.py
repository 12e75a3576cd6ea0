from rnnsynth.pipeline.measure import failure_metrics, measure
from rnnsynth.pipeline.products import Findings
from rnnsynth.workflow.job import Job, RunFailed
from rnnsynth.workflow.provenance import provenance

with Job(snakemake) as job:
    try:
        source, samples, fit, network, orbits = map(job.read, ("source", "samples", "fit", "network", "orbits"))
        extras = [job.read(name, Findings()) for name in ("proof", "dynamics")]
        metrics = measure(source, samples, fit, network, orbits, job.settings, *extras)
    except RunFailed as failure:
        metrics = failure_metrics(str(failure))
    job.write("record", snakemake.params.record | provenance())
    job.write("metrics", metrics)
