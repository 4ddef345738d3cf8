#!/bin/bash
# One analysis:  sbatch analyze.sbatch letkf.toml
#SBATCH --job-name=letkf-analyze
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --time=0:30:00
set -e

# Load your MPI module and activate the Python environment here.

# pmi2 suits MPICH and its relatives; Open MPI needs pmix. `srun --mpi=list` shows what there is.
exec srun --mpi=pmi2 --kill-on-bad-exit letkf analyze "$@"
