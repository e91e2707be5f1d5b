"""The root alone reads, so a reader that communicates would hang the job or leave a message."""

import json

import numpy as np
import pytest
from ase import Atoms
from pyscf.tools import fcidump

# Above the eager limit of MPI, beyond which a broadcast waits for its receivers.
N_ATOMS, N_ORBITALS = 998, 24
SCRIPT = """
import json
from pathlib import Path
from mpi4py import MPI
from dmet_mpi.input import load_input

world, sizes = MPI.COMM_WORLD, {}
if world.rank == 0:
    for name, tables in json.loads(Path("inputs.json").read_text()).items():
        sizes[name] = sum(len(point.fragments) for point in load_input(tables).calculations)
# A broadcast that a reader had begun would arrive in place of this one.
Path(f"rank_{world.rank}.json").write_text(json.dumps(world.bcast(sizes)))
"""


def write_files(folder):
    grid = 3.0 * np.indices((10, 10, 10)).reshape(3, -1).T[:N_ATOMS]
    helium, rows = Atoms(f"He{N_ATOMS}", grid), [f"{x:10.4f}{y:10.4f}{z:10.4f}" for x, y, z in grid]
    for name, form in (("a.xyz", "xyz"), ("a.extxyz", "extxyz"), ("a.pdb", "proteindatabank")):
        helium.write(folder / name, form, parallel=False)
    for name in ("a.cif", "POSCAR"):
        Atoms(helium, cell=[30] * 3, pbc=True).write(folder / name, parallel=False)
    mol = ["", "", "", f"{N_ATOMS}  0 V2000", *(f"{row} He 0 0" for row in rows), "M  END"]
    helix = [f"He {k} 3.0 {k - 1} 120.0 {k - 2} 170.0" for k in range(3, N_ATOMS)]
    pairs = np.ndindex(120, 120)
    texts = {
        "a.allxyz": [(folder / "a.xyz").read_text() + ">", (folder / "a.xyz").read_text()],
        "a.mol": mol,
        "a.sdf": [*mol, "$$$$"],
        "a.gjf": ["# hf/sto-3g\n\nhelix\n\n0 1\nHe\nHe 1 3.0\nHe 2 3.0 1 120.0", *helix],
        "a.pc": ["5000", *(f"0.1 0 0 {20 + k}.0" for k in range(5000))],
        "a.nw": [f"# line {k} of a long header" for k in range(5000)] + ["He S\n1.0 1.0"],
        "a_hr.dat": ["\n120\n1\n1", *(f"0 0 0 {m + 1} {n + 1} -1.0 0.0" for m, n in pairs)],
    }
    for name, lines in texts.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    eri = np.ones((N_ORBITALS,) * 4)
    fcidump.from_integrals(str(folder / "FCIDUMP"), np.eye(N_ORBITALS), eri, N_ORBITALS, 2, 1.0)


@pytest.mark.thorough
@pytest.mark.mpi
def test_the_root_reads_every_format_alone(launch, tmp_path):
    write_files(tmp_path)
    molecule = {"kind": "molecule", "basis": "sto-3g"}
    crystal = {"kind": "crystal", "basis": "sto-3g", "kmesh": [1, 1, 1]}
    atom = molecule | {"atoms": "He 0 0 0"}
    lattice = {"kind": "lattice", "wannier90": "a_hr.dat", "shape": [1], "electrons": 2}
    cases = {
        name: (molecule | {"geometry": name}, N_ATOMS)
        for name in ("a.xyz", "a.extxyz", "a.pdb", "a.mol", "a.sdf", "a.gjf")
    }
    cases |= {name: (crystal | {"geometry": name}, N_ATOMS) for name in ("a.cif", "POSCAR")}
    cases |= {
        "a.allxyz": (molecule, 2 * N_ATOMS),
        "a.pc": (atom | {"point_charges": "a.pc"}, 1),
        "a.nw": (atom | {"basis": "a.nw"}, 1),
        "a_hr.dat": (lattice, 120),
        "FCIDUMP": ({"kind": "fcidump", "file": "FCIDUMP"}, N_ORBITALS),
    }
    inputs = {
        name: {"system": system, "fragments": {"atoms_per_fragment": 1}}
        for name, (system, _) in cases.items()
    }
    inputs["a.allxyz"]["scan"] = {"geometries": "a.allxyz"}
    (tmp_path / "inputs.json").write_text(json.dumps(inputs))
    job = launch.python("-c", SCRIPT, ranks=2)
    assert job.returncode == 0, job.stderr
    expected = {name: size for name, (_, size) in cases.items()}
    for rank in (0, 1):
        assert json.loads((tmp_path / f"rank_{rank}.json").read_text()) == expected
