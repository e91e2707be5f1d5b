"""Starting and aborting MPI, and noticing a launcher that belongs to another MPI."""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from dmet_mpi.errors import LaunchError

# The first of these that is set describes this launch. SLURM_NTASKS is not among them: it is also
# set for a single process in a batch script.
SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
RANK_ALONE = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")  # of launchers that state no size
ON_THIS_NODE = "MPI_LOCALNRANKS"  # which Hydra sets even with -pmi-port


def launched() -> tuple[int | None, int]:
    """The number of ranks and this process's rank, as the launcher states them."""
    if _in_interactive_step():
        return 1, 0
    for size, rank in SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    ranks = (os.environ.get(name, "") for name in RANK_ALONE)
    return None, next((int(rank) for rank in ranks if rank.isdigit()), 0)


def _in_interactive_step() -> bool:
    """Whether this was typed, without a launcher, into the shell of `srun -n 4 --pty bash`.

    That shell is the step's first task. The task of an srun within it has no terminal.
    """
    launchers = {"OMPI_COMM_WORLD_SIZE", ON_THIS_NODE} & os.environ.keys()
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    has_terminal = any(name.startswith("SLURM_PTY_") for name in os.environ)
    if launchers or is_task or not has_terminal or os.environ.get("SLURM_PROCID", "0") != "0":
        return False
    try:
        status = Path("/proc", os.environ["SLURM_TASK_PID"], "stat").read_text()
    except (KeyError, OSError):
        return True
    return status.rpartition(")")[2].split()[4] != "0"


def world() -> Any:
    """MPI's world; or None for a process that was started alone, which then needs no MPI."""
    size, rank = launched()
    other_launcher = any(name in os.environ for name in RANK_ALONE)
    if size == 1 or not (size or other_launcher or "mpi4py.MPI" in sys.modules):
        return None
    mpi = _load()
    library = mpi.Get_library_version()
    if not mpi.Is_initialized():
        # An MPICH without PMIx would abort on starting, with a stack of its own functions.
        pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
        if pmix and library.startswith("MPICH Version") and "pmix" not in library.lower():
            raise _foreign_launcher("the launcher speaks PMIx, but this MPICH does not", library)
        mpi.Init_thread()
    seen = mpi.COMM_WORLD.size
    here = os.environ.get(ON_THIS_NODE, "")
    if rank >= seen or size not in (None, seen) or (here.isdigit() and int(here) > seen):
        symptom = f"the launcher started {size or 'several'} ranks, but MPI sees {seen}"
        raise _foreign_launcher(symptom, library)
    return mpi.COMM_WORLD


def abort(code: int) -> None:
    """End every rank of the job at once, from any thread."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        time.sleep(0.2)  # the launcher drops the output that it has not yet passed on
        mpi.COMM_WORLD.Abort(code)  # on any other communicator, MPICH often loses the code
    os._exit(code)


def _load() -> Any:
    """mpi4py's MPI, without starting it."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "suspicious MPI")  # said once, and better, above
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise LaunchError(
            f"mpi4py finds no MPI library ({str(error).splitlines()[0]}). Load your cluster's MPI "
            "module, or install one with: pip install mpich"
        ) from error
    return MPI


def _foreign_launcher(symptom: str, library: str) -> LaunchError:
    name = " ".join(library.split()[:3]).rstrip(",")
    beside = Path(sys.executable).with_name("mpirun")
    return LaunchError(
        f"{symptom}: the launcher does not belong to the MPI that mpi4py uses ({name}). Use that "
        f"MPI's own mpirun{f' ({beside})' if beside.exists() else ''}; with srun, add --mpi=pmix "
        "for Open MPI or --mpi=pmi2 for MPICH."
    )
