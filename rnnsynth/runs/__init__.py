"""What the Snakemake workflow needs from Python: the plan of runs, job frames, summaries and MLflow."""
