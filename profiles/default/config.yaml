# Snakemake loads this profile by itself, also beneath another one.
rerun-incomplete: true
keep-going: true
scheduler: greedy  # the default starts a solver for each decision, which costs more than a small job
