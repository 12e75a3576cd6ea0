from rnnsynth.runs.job import Job
from rnnsynth.runs.work import Worker

with Job(snakemake):
    work = snakemake.params.work
    (member,) = [member for member in work.members if member.folder == snakemake.wildcards.run]
    Worker(work).do(member)
