#!/bin/bash
# Strong and weak scaling against the serial EnSRF, on 1, 2, 4, ... of the job's tasks, with plots:
#   sbatch --nodes=4 --ntasks=256 scaling.sbatch FOLDER [options of `letkf bench scaling`]
#SBATCH --job-name=letkf-scaling
#SBATCH --exclusive
#SBATCH --time=2:00:00
set -e

# Load your MPI module and activate the Python environment here.

output=${1:?name a folder for the results}
shift
tasks=${SLURM_NTASKS:?give sbatch --ntasks}
ranks=()
for ((n = 1; n < tasks; n *= 2)); do
    ranks+=("$n")
done

# pmi2 suits MPICH and its relatives; Open MPI needs pmix.
exec letkf bench scaling --ranks "${ranks[@]}" "$tasks" --output "$output" \
    --launcher "srun --mpi=pmi2 --nodes=1-$SLURM_JOB_NUM_NODES --ntasks={ranks}" "$@"
