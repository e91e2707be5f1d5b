#!/bin/bash
# usage: sbatch slurm_requeue.sh INPUT.toml [OPTIONS]
# Saves five minutes before each time limit, and queues itself again until the run has ended.
#SBATCH --job-name=dmet
#SBATCH --ntasks=8
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the modules that `make cluster` saw here, and name its environment.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI, pmi2 for MPICH

# Unbound, a rank that works alone takes the cores of the idle ones as threads.
srun --cpu-bind=none --kill-on-bad-exit python -m dmet_mpi "$@" --restart
code=$?

# 75 means stopped and restartable. The count ends a job whose time is too short for one solve.
if [ "$code" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
