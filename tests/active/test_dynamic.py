"""The dynamic correlation of a region's states, against PySCF's NEVPT2 and FCI."""

import numpy as np
import pytest
from pyscf import gto, mcscf, mrpt

import dmet_mpi

HYDROGEN = "H 0 0 0; H 0 0 1.1"
METHYLENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def run(system, **active):
    return dmet_mpi.run({"system": {"kind": "molecule"} | system, "active": active})


def test_a_cluster_that_is_the_active_space_gives_pyscfs_nevpt2():
    mf = gto.M(atom=HYDROGEN, basis="cc-pvdz", verbose=0).RHF().run()
    averaged = mcscf.CASSCF(mf, 2, 2).fix_spin_(1.0, 0).state_average([0.5, 0.5]).run()
    states = mcscf.CASCI(mf, 2, 2).fix_spin_(1.0, 0)
    states.fcisolver.nroots = 2
    energies = states.kernel(averaged.mo_coeff)[0] + [
        mrpt.NEVPT(states, k).kernel() for k in (0, 1)
    ]
    system = {"atoms": HYDROGEN, "basis": "cc-pvdz", "correlation_fitting": "cc-pv5z-ri"}
    result, bare = (run(system, atoms=[0, 1], roots=2, nevpt2=x) for x in (True, False))
    assert result.excitation_energies == pytest.approx(np.diff(energies), abs=1e-4)
    assert bare.excitation_energies[0] > result.excitation_energies[0] + 0.1
    assert result.energy == pytest.approx(bare.energy, abs=1e-10)


@pytest.mark.thorough
def test_a_spin_gap_from_an_open_shell_nears_that_of_fci():
    """PySCF's FCI of all orbitals but the core has 0.05534 hartree."""
    system = {"atoms": METHYLENE, "basis": "6-31g", "spin": 2, "frozen_core": False}
    singlet, triplet = (run(system, atoms=[0], spin=each) for each in (0, 2))
    gap = singlet.energy - triplet.energy
    assert gap == pytest.approx(0.05534, abs=4e-3)
    assert abs(gap - 0.05534) < abs(gap - singlet.active["nevpt2"][0] - 0.05534)


def test_a_region_without_other_states_is_refused():
    with pytest.raises(dmet_mpi.InputError, match="no other state"):
        run({"atoms": "He 0 0 0", "basis": "6-31g"}, atoms=[0], spin=2)


@pytest.mark.thorough
def test_a_slight_distortion_keeps_the_regions_state():
    """A hole that could leave the pi orbital would end 0.03 hartree lower, in a sigma orbital."""
    atoms = "C 0 0 -0.6; O 0 0 0.61; H {0} 0.94 -1.18; H {0} -0.94 -1.18"
    flat, bent = (
        run({"atoms": atoms.format(x), "basis": "cc-pvdz"}, orbitals=["C 2px"], roots=2)
        for x in (0, 1e-3)
    )
    assert bent.excitation_energies == pytest.approx(flat.excitation_energies, abs=1e-4)
