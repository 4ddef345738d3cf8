#!/bin/bash
# Cycle until done or until the time is up:  sbatch cycle.sbatch letkf.toml
# Submit it again, at once if you like, to go on: the jobs of one name run one after another.
#SBATCH --job-name=letkf-cycle
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=2
#SBATCH --time=12:00:00
#SBATCH --dependency=singleton
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append
set -e

# Load your MPI module and activate the Python environment here.

# By exec, srun gets the warning and passes it on; letkf then stops at a checkpoint and exits 75.
# pmi2 suits MPICH and its relatives; Open MPI needs pmix.
exec srun --mpi=pmi2 --kill-on-bad-exit letkf cycle "$@"
