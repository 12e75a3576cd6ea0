from rnnsynth.runs.job import Job
from rnnsynth.runs.run_files import is_whole
from rnnsynth.runs.work import Worker

with Job(snakemake):
    work = snakemake.params.work
    if not is_whole(snakemake.output[0]):
        (member,) = [member for member in work.members if member.folder == snakemake.wildcards.run]
        Worker(work).do(member)
