"""Excited states, against PySCF's EOM-CCSD and against full diagonalisation."""

import numpy as np
import pytest
from pyscf import ao2mo, cc, fci, gto

import dmet_mpi

WATER = "O 0 0 0.1; H 0 0.8 -0.5; H 0.1 -0.7 -0.5"
FORMALDEHYDE = "C 0 0 -0.603; O 0 0 0.605; H 0 0.935 -1.182; H 0 -0.935 -1.182"
FITTING = "cc-pvdz-ri"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def tables(atoms, basis, level, roots, wanted=None, **system):
    system |= {"density_fitting": FITTING, "correlation_fitting": FITTING, "frozen_core": False}
    return {
        "system": {"kind": "molecule", "atoms": atoms, "basis": basis, **system},
        "dmet": {"accuracy": level},
        "excited": {"roots": roots} | ({} if wanted is None else {"spin": wanted}),
    }


def mean_field(atoms, basis, **keys):
    """With the fitted integrals as ordinary ones."""
    fitted = gto.M(atom=atoms, basis=basis, verbose=0, **keys).HF().density_fit(FITTING)
    plain = fitted.run(conv_tol=1e-12).undo_df()
    plain._eri = fitted.with_df.get_eri()
    return plain


@pytest.mark.parametrize("spin", [0, 2])
def test_the_whole_molecule_has_pyscfs_states(spin):
    whole = cc.CCSD(mean_field(WATER, "6-31g")).run()
    expected = (whole.eomee_ccsd_triplet if spin else whole.eomee_ccsd_singlet)(nroots=2)[0]
    result = dmet_mpi.run(tables(WATER, "6-31g", "exact", 2, spin))
    assert result.excitation_energies == pytest.approx(expected, abs=1e-5)
    assert all(result.excited["oscillator_strengths"]) == (not spin)


def test_a_pyscf_object_under_uhf_has_the_triplet_first_and_says_so():
    mf = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0).UHF().run()
    result = dmet_mpi.from_pyscf(mf, excited={"roots": 1})
    levels = fci.FCI(mf).kernel(nroots=2)[0]
    assert result.excitation_energies == pytest.approx(np.diff(levels), abs=2e-3)
    assert any("singlets, triplets or mixtures" in each for each in result.warnings)
    with pytest.raises(dmet_mpi.InputError, match="UHF cannot tell"):
        dmet_mpi.from_pyscf(mf, excited={"spin": 0})


def test_a_radical_has_pyscfs_state():
    expected = cc.CCSD(mean_field(WATER, "sto-3g", charge=1, spin=1)).run().eomee_ccsd(nroots=1)[0]
    result = dmet_mpi.run(tables(WATER, "sto-3g", "exact", 1, charge=1, spin=1))
    assert result.excitation_energies == pytest.approx([expected], abs=1e-5)


@pytest.mark.parametrize("spin", [0, 2])
def test_two_electrons_have_the_strengths_of_pyscfs_fci(spin):
    """EOM-CCSD is exact for them, from a closed shell and from a triplet alike."""
    atoms = "H 0 0 0; H 0 0.1 0.9; H 0 1.1 0.3"
    mf = mean_field(atoms, "6-31g", charge=1, spin=spin)
    orbitals, nelec = np.reshape(mf.mo_coeff, (-1, 6, 6))[0], mf.mol.nelec
    solver = fci.direct_spin1.FCI() if spin else fci.direct_spin0.FCI()
    h1, eri = orbitals.T @ mf.get_hcore() @ orbitals, ao2mo.full(mf._eri, orbitals)
    energies, states = solver.kernel(h1, eri, 6, nelec, nroots=3)
    positions = orbitals.T @ mf.mol.intor("int1e_r") @ orbitals
    moments = [
        np.tensordot(positions, solver.trans_rdm1(states[0], x, 6, nelec)) for x in states[1:]
    ]
    gaps = energies[1:] - energies[0]
    result = dmet_mpi.run(tables(atoms, "6-31g", "exact", 2, charge=1, spin=spin))
    assert result.excitation_energies == pytest.approx(gaps, abs=1e-5)
    strengths = 2 / 3 * gaps * np.sum(np.square(moments), axis=1)
    assert result.excited["oscillator_strengths"] == pytest.approx(strengths, rel=0.01)


def test_a_cluster_leaves_out_a_distant_molecule_and_holds_its_bar():
    """PySCF's EOM-CCSD of the formaldehyde alone has 0.15099 hartree."""
    far = "; He 0 9 0; He 0 9 2; H 9 0 0; H 9 0 0.74"
    result = dmet_mpi.run(tables(FORMALDEHYDE + far, "6-31g*", "normal", 1))
    assert result.excited["cluster"][0][0] <= 8
    assert (
        abs(result.excitation_energies[0] - 0.15099) < result.excited["error_estimates"][0] < 2e-3
    )


def test_a_restart_adds_states_and_keeps_them(tmp_path):
    def run(roots):
        asked = tables(WATER, "sto-3g", "normal", roots) | {"dmet": {"theory": "ccsd"}}
        asked = {name: table for name, table in asked.items() if roots or name != "excited"}
        return dmet_mpi.run(asked, output=tmp_path, restart=True)

    ground, one, two, again = map(run, (0, 1, 2, 2))
    assert ground.excitation_energies is None and ground.energy == two.energy
    assert two.excitation_energies[:1] == pytest.approx(one.excitation_energies, abs=2e-4)
    assert again.excited == two.excited and again.iterations == two.iterations


@pytest.mark.parametrize(
    "change, fault",
    [
        ("excited.spin=1", "excited.spin: .* reaches 0 and 2"),
        ("dmet.target=0.1", "dmet.target: is for CCSD"),
        ("excited.roots=11", "only 10 single excitations"),
        ("active.atoms=[0]", "excited: does not go with"),
    ],
)
def test_what_cannot_be_found_is_refused(change, fault):
    with pytest.raises(dmet_mpi.InputError, match=fault):
        dmet_mpi.run(tables(WATER, "sto-3g", "normal", 1), overrides=[change])
