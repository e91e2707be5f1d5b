#!/bin/bash
# usage: sbatch slurm_many_nodes.sh INPUT.toml [OPTIONS]
# For large impurities: as many ranks as `--check` calls useful, and the other cores as threads.
# The output folder should be on a file system that all nodes share.
#SBATCH --job-name=dmet
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300

# Load the modules that `make cluster` saw here, and name its environment.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI, pmi2 for MPICH

# Each rank takes its threads from its cores, unless a module has set their number.
unset OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit python -m dmet_mpi "$@" --restart
