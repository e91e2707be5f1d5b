"""Results that are not what was asked for must say so. PySCF's FCI is the reference."""

import pytest
from pyscf import fci, gto, scf

import dmet_mpi
from dmet_mpi.report.plots.occupations import Profile

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


@pytest.mark.parametrize("spacing", [0.74, 0.6])
def test_dropped_orbitals_are_refused_by_name(spacing):
    atoms = [("H", (0, 0, spacing * k)) for k in range(6)]
    mf = scf.RHF(gto.M(atom=atoms, basis="aug-cc-pvdz", verbose=0)).run()
    if mf.mo_coeff.shape[1] == mf.mol.nao:
        pytest.skip("this PySCF keeps every orbital")
    with pytest.raises(dmet_mpi.InputError, match="dropped . of 54 orbitals for linear dependence"):
        dmet_mpi.from_pyscf(mf, atoms_per_fragment=3, solver="hf")


@pytest.mark.parametrize("atoms", [["0-2"], [[0], [1], [2]]])
def test_leaving_a_chosen_state_draws_a_warning(atoms):
    mol = gto.M(atom=WATER, symmetry=True, verbose=0)
    for excited in (False, True):
        mf = scf.RHF(mol).run(irrep_nelec={"A1": 8, "B1": 0, "B2": 2} if excited else {})
        result = dmet_mpi.from_pyscf(mf, atoms=atoms, solver="ccsd", fit="none")
        assert (result.energy < mf.e_tot - 0.5) == excited  # ten times the correlation energy
        assert any("left the mean field's state" in each for each in result.warnings) == excited


def test_a_doublet_that_is_a_quartet_draws_a_warning():
    tables = {
        "system": {"kind": "molecule", "atoms": "N 0 0 0", "basis": "sto-3g", "spin": 1},
        "fragments": {"atoms": [[0]]},
    }
    result, quartet = dmet_mpi.run(tables), gto.M(atom="N", spin=3, verbose=0).RHF().run()
    assert result.energy == pytest.approx(fci.FCI(quartet).kernel()[0], abs=1e-7)
    assert any("higher spin" in each for each in result.warnings)
    assert not any("spin" in w for w in dmet_mpi.run(tables, overrides=["system.spin=3"]).warnings)


def test_an_unmatched_fit_is_drawn_without_holes():
    system = {"kind": "molecule", "atoms": WATER, "basis": "sto-3g"}
    result = dmet_mpi.run({"system": system, "fragments": {"atoms_per_fragment": 1}})
    assert result.verdict == "unmatched" and result.holes == [[]]
    assert not any(Profile.of(each, 0).violations.size for each in result.iterations)
