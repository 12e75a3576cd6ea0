# Snakemake loads this profile by itself, also beneath another one.
rerun-incomplete: true
keep-going: true
