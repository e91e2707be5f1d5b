"""Writes format_N/ for the present checkpoint format. Run it once, when a format is released.

Each input is run to its end, for the expected energies, and once more until a solve that lies well
within the run. The folder then holds every kind of state: branches, DIIS, a search, wave functions.
"""

import json
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import h5py

import dmet_mpi
from dmet_mpi.solvers import solver_class

HERE = Path(__file__).parent
# The share of the solves after which each input is stopped.
STOP_AT = {
    "lattice": 0.55,
    "molecule": 0.6,
    "anchored": 0.8,
    "scan": 0.5,
    "crystal": 0.6,
    "paired": 0.6,
}


def run(source, stop_at=None, **options):
    """The result, or None if it was stopped, and the number of solves."""
    solver, calls = solver_class("ccsd" if "ccsd" in source.read_text() else "fci"), []
    original = solver.solve

    def solve(*arguments):
        calls.append(None)
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        return original(*arguments)

    with patch.object(solver, "solve", solve), suppress(KeyboardInterrupt):
        return dmet_mpi.run(source, **options), len(calls)
    return None, len(calls)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        energies = {}
        for name, share in STOP_AT.items():
            source = HERE / "inputs" / f"{name}.toml"
            whole, solves = run(source)
            assert whole.converged
            energies[name] = [each.energy for each in whole.points or [whole]]
            run(source, int(share * solves), output=Path(scratch, name))
        Path(scratch, "energies.json").write_text(json.dumps(energies, indent=1) + "\n")
        with h5py.File(Path(scratch, "lattice", "checkpoint.h5")) as file:
            folder = HERE / f"format_{file.attrs['format_version']}"
        unwanted = shutil.ignore_patterns("*.previous.h5", "run.log", ".dmet_mpi.lock")
        shutil.copytree(scratch, folder, ignore=unwanted)
