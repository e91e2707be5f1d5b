"""The dynamic correlation of a region's states, against PySCF's NEVPT2 and FCI."""

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt

import dmet_mpi

HYDROGEN = "H 0 0 0; H 0 0 1.1"
METHYLENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def run(atoms, basis, spin=0, **active):
    system = {"kind": "molecule", "atoms": atoms, "basis": basis, "spin": spin}
    return dmet_mpi.run({"system": system | {"frozen_core": False}, "active": active})


def test_a_cluster_that_is_the_active_space_gives_pyscfs_nevpt2():
    mf = gto.M(atom=HYDROGEN, basis="cc-pvdz", verbose=0).RHF().run()
    averaged = mcscf.CASSCF(mf, 2, 2).fix_spin_(1.0, 0).state_average([0.5, 0.5]).run()
    states = mcscf.CASCI(mf, 2, 2).fix_spin_(1.0, 0)
    states.fcisolver.nroots = 2
    energies = states.kernel(averaged.mo_coeff)[0] + [
        mrpt.NEVPT(states, k).kernel() for k in (0, 1)
    ]
    result, bare = (
        run(HYDROGEN, "cc-pvdz", atoms=[0, 1], roots=2, nevpt2=x) for x in (True, False)
    )
    assert result.excitation_energies == pytest.approx(np.diff(energies), abs=3e-4)
    assert bare.excitation_energies[0] > result.excitation_energies[0] + 0.1
    assert result.energy == pytest.approx(bare.energy, abs=1e-10)


@pytest.mark.thorough
def test_a_spin_gap_from_an_open_shell_nears_that_of_fci():
    """That is PySCF's, of all orbitals but the core."""
    mf = gto.M(atom=METHYLENE, basis="6-31g", spin=2, verbose=0).ROHF().run()
    exact = [
        mcscf.CASCI(mf, 12, n).fix_spin_(1.0, s).kernel()[0] for n, s in (((3, 3), 0), ((4, 2), 2))
    ]
    singlet, triplet = (run(METHYLENE, "6-31g", 2, atoms=[0], spin=each) for each in (0, 2))
    assert singlet.energy - triplet.energy == pytest.approx(exact[0] - exact[1], abs=4e-3)
    assert abs(singlet.active["nevpt2"][0]) > 8e-3
