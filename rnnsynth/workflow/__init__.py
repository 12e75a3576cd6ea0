"""What the Snakefile needs: the config, the plan of runs and the files between the stages."""
