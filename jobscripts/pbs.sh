#!/bin/bash
# usage: qsub -v INPUT=input.toml pbs.sh
# If the time runs out (exit code 75), submit it again: it goes on where it stopped.
#PBS -N dmet
#PBS -l select=2:ncpus=8:mpiprocs=8
#PBS -l walltime=04:00:00
#PBS -j oe
#PBS -V

cd "$PBS_O_WORKDIR" || exit 2
# Load the modules that `make cluster` saw here, and name its environment. -V above passes on
# DMET_VENV from the shell that submits.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2

# PBS gives no warning before its limit, so keep --max-time a little under the walltime.
# It sets OMP_NUM_THREADS anew on every node; without that, the ranks share the node's cores.
# Unbound, a rank that works alone takes the cores of the idle ones as threads.
mpirun -n "$(wc -l <"$PBS_NODEFILE")" --bind-to none env -u OMP_NUM_THREADS \
    "$VIRTUAL_ENV/bin/python" -m dmet_mpi "$INPUT" --restart --max-time 03:55:00
