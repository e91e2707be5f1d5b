#!/bin/bash
# usage: sbatch slurm_one_node.sh INPUT.toml [OPTIONS]
# One rank a core. If the time runs out, submit it again: it goes on where it stopped.
#SBATCH --job-name=dmet
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300

# Load the modules that `make cluster` saw here, and name its environment.
source "${DMET_VENV:-$HOME/dmet_mpi/.venv-cluster}/bin/activate" || exit 2

# Five minutes before the limit, Slurm signals this shell (B:). Intel's mpirun would die of that
# signal, so a file tells the ranks instead; they save and exit with 75.
folder=$(mktemp -d) || exit 2
trap 'rm -rf "$folder"' EXIT
trap 'touch "$folder/stop"' USR1
# Unbound, a rank that works alone takes the cores of the idle ones as threads.
mpirun -n "$SLURM_NTASKS" --bind-to none python -m dmet_mpi "$@" --restart --stop-file "$folder/stop" &
job=$!
while kill -0 "$job" 2>/dev/null; do wait "$job"; done # a signal ends each wait
wait "$job"
