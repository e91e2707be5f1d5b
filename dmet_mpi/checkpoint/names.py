"""The names of what a run writes into its output folder."""

import re
from pathlib import Path

CHECKPOINT = "checkpoint.h5"
PREVIOUS = "checkpoint.previous.h5"
DAMAGED = "checkpoint.damaged.h5"
RESULTS = "results.json"
TABLE = "scan.csv"
OPTIMIZED = "optimized.xyz"
LOG = "run.log"
PLOTS = (
    "convergence.png",
    "occupations.png",
    "lattice.png",
    "scan.png",
    "ranks.png",
    "bands.png",
    "order.png",
    "spectra.png",
)
CACHED = "cached-*.h5"
TEMPORARY = ".dmet_mpi-*.tmp"
LOCK = ".dmet_mpi.lock"
WRITTEN = ".dmet_mpi.written"  # lists the names of all others, one on a line

POINT = re.compile(r"point_\d{3,}")
LATTICE_PART = re.compile(r"(start|fragments)_")  # how those of a search and of a series begin
DISPLACED = re.compile(r"displaced_\d{3,}")
COMPANION = re.compile(r"small_basis|monomer_\d+")
EXPORT = re.compile(
    r"(active|natural|mean_field|cluster_\d+)(_alpha|_beta)?(_\d+\.cube|\.molden|\.fcidump)"
)


def point_folder(folder: Path, index: int) -> Path:
    return folder / f"point_{index:03d}"


def displaced_name(index: int) -> str:
    return f"displaced_{index:03d}"
