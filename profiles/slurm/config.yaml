# snakemake --profile profiles/slurm --config sweep=my_sweep.yaml
# The stages of a sweep's batch are one Slurm job, and so are those of any other run.
# Each rule's mem_mb and runtime (in workflow/rules/) double with every attempt.
executor: slurm
jobs: 100
cores: 4  # the most for one Slurm job; further runs that share its fit take turns within it
retries: 2
latency-wait: 60
local-cores: 2
# For your site:
# default-resources: {slurm_partition: short, slurm_account: my_lab}
# Without slurmdbd:
# slurm-status-command: squeue
