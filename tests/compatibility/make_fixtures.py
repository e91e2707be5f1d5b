"""Writes format_N/ for the present checkpoint format. Run it once, when a format is released.

Each input is run to its end, for the expected energies, and once more until a checkpoint that lies
well within the run. The folder then holds every kind of state: branches, DIIS, a search, wave
functions, clusters, an active region and, from finished runs, a self-energy, a correlated density
and excited states.
"""

import json
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dmet_mpi
from dmet_mpi.checkpoint.container import FORMAT_VERSION
from dmet_mpi.checkpoint.saving import Checkpoints

HERE = Path(__file__).parent
# The share of its checkpoints after which each input is stopped.
STOP_AT = {
    "lattice": 0.55,
    "molecule": 0.6,
    "anchored": 0.8,
    "crystal": 0.6,
    "paired": 0.6,
    "clusters": 0.6,
    "region": 0.8,
    "fragments": 0.6,
    "domains": 0.6,
    "spectrum": 1.0,
    "states": 1.0,
}


def run(source, folder, most=None):
    """The result, or None if it was stopped, and the number of checkpoints."""
    original, saved = Checkpoints.save, []

    def save(*arguments):
        if len(saved) == most:
            raise KeyboardInterrupt
        saved.append(original(*arguments))

    with patch.object(Checkpoints, "save", save), suppress(KeyboardInterrupt):
        return dmet_mpi.run(source, output=folder), len(saved)
    return None, len(saved)


if __name__ == "__main__":
    folder, energies = HERE / f"format_{FORMAT_VERSION}", {}
    unwanted = shutil.ignore_patterns("*.previous.h5", "run.log", ".dmet_mpi.lock")
    for name, share in STOP_AT.items():
        with tempfile.TemporaryDirectory() as scratch:
            source = HERE / "inputs" / f"{name}.toml"
            whole, saves = run(source, Path(scratch, "whole"))
            assert whole.converged
            energies[name] = [whole.energy]
            run(source, Path(scratch, "part"), int(share * saves))
            shutil.copytree(Path(scratch, "part"), folder / name, ignore=unwanted)
    (folder / "energies.json").write_text(json.dumps(energies, indent=1) + "\n")
