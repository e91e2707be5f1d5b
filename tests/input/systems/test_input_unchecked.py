"""The settings that take PySCF's own choices unchecked, as checkpoints up to format 3 ask for."""

import shutil
from pathlib import Path

import pytest
from pyscf import df, gto
from pyscf.pbc.gto import pseudo

import dmet_mpi
from dmet_mpi.checkpoint.stored_settings import UNCHECKED, StoredSettings
from dmet_mpi.input import load_input

OLD = Path(__file__).parents[2] / "compatibility"
CRYSTAL = {"kind": "crystal", "cell": [[4, 0, 0], [0, 4, 0], [0, 0, 4]], "kmesh": [1, 1, 2]}


def read(system, **tables):
    source = {"system": system, "fragments": {"automatic": "atoms"}, **tables}
    return load_input(source).calculations[0]


def test_pyscf_s_auxiliary_sets_are_kept_with_a_warning():
    """PySCF pairs 3-21G with a def2 set, which for xenon is made for an ECP."""
    system = {"kind": "molecule", "atoms": "Xe 0 0 0", "basis": "3-21g", "density_fitting": "PySCF"}
    found = read(system)
    expected = df.make_auxmol(gto.M(atom="Xe 0 0 0", basis="3-21g"))._basis["Xe"]
    assert found.data.auxiliary_basis["Xe"] == expected
    assert any("energy may be wrong" in warning for warning in found.warnings)


def test_a_crystal_as_typed_has_pyscf_s_pseudopotential():
    system = CRYSTAL | {"atoms": "Zn 0 0 0", "basis": "gth-dzvp-molopt-sr", "pseudo": "gth-hf-rev"}
    found = read(system | {"as_typed": True, "density_fitting": "pyscf"})
    assert found.data.pseudo["Zn"] == pseudo.load("gth-hf-rev", "Zn")
    assert any("system.pseudo" in warning for warning in found.warnings)


def test_an_old_run_with_atoms_out_of_place_warns(tmp_path):
    shutil.copytree(OLD / "format_3" / "moved", tmp_path / "out")
    with pytest.warns(dmet_mpi.DmetWarning) as caught:
        dmet_mpi.run(OLD / "inputs" / "moved.toml", output=tmp_path / "out", restart=True)
    assert any("energy may be wrong" in str(each.message) for each in caught)


def test_format_4_may_have_continued_an_older_run(tmp_path):
    folder = shutil.copytree(OLD / "format_4" / "crystal", tmp_path / "out")
    assert not StoredSettings(folder)(None)["system"]["as_typed"]
    (folder / "run.log").write_text("Warning: " + UNCHECKED.replace(" left ", " left\n    "))
    system = StoredSettings(folder)(None)["system"]
    assert system["as_typed"] and system["density_fitting"] == "pyscf"
