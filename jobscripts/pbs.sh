#!/bin/bash
# usage: qsub -v INPUT=input.toml pbs.sh
# If the time runs out (exit code 75), submit it again: it goes on where it stopped.
#PBS -N dmet
#PBS -l select=2:ncpus=8:mpiprocs=8
#PBS -l walltime=04:00:00
#PBS -j oe

cd "$PBS_O_WORKDIR" || exit 2
# Load the modules that `make cluster` saw here, and name its environment.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2
unset OMP_NUM_THREADS # PBS sets it; each rank takes its threads from its cores

# PBS gives no warning before its limit, so keep --max-time a little under the walltime.
mpirun -n "$(wc -l <"$PBS_NODEFILE")" "$VIRTUAL_ENV/bin/python" -m dmet_mpi "$INPUT" \
    --restart --max-time 03:55:00
