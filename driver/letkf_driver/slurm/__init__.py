"""Running an experiment as a chain of SLURM jobs."""
