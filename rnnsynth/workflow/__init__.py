"""What the Snakemake workflow needs from Python: its plan, its jobs' files and its summaries."""
