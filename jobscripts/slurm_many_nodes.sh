#!/bin/bash
# usage: sbatch slurm_many_nodes.sh INPUT.toml [OPTIONS]
# For large molecules and crystals, with one rank a core. `--check --ranks 128` says whether they
# fit, or how many ranks a node to take instead. The output folder should be on a file system that
# all nodes share, and DMET_SCRATCH on a disk of each node.
#SBATCH --job-name=dmet
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@300

# Load the modules that `make cluster` saw here, and name its environment.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI, pmi2 for MPICH

export PYSCF_TMPDIR=${DMET_SCRATCH:-${TMPDIR:-/tmp}} # unless the input has solver.scratch

# Unbound, a rank that works alone takes the cores of the idle ones as threads.
unset OMP_NUM_THREADS OPENBLAS_NUM_THREADS MKL_NUM_THREADS
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --cpu-bind=none --kill-on-bad-exit \
    python -m dmet_mpi "$@" --restart
