"""<S^2> of an impurity that is the whole molecule, against PySCF."""

import numpy as np
import pytest
from pyscf import ci, gto, mp
from pyscf.fci import spin_op

import dmet_mpi

pytestmark = pytest.mark.filterwarnings("ignore::dmet_mpi.DmetWarning")


def spin_square(mf, solver, **keys):
    whole = [list(range(mf.mol.natm))]
    result = dmet_mpi.from_pyscf(mf, atoms=whole, solver=solver, fit="none", **keys)
    return result.observables["impurity_spin_squares"][0]


@pytest.mark.parametrize("localization", ["lowdin", "iao"])
@pytest.mark.parametrize("frozen", [False, True])
def test_that_of_a_determinant_includes_its_frozen_core(frozen, localization):
    mf = (
        gto.M(atom="O 0 0 0; O 0 0 1.21", basis="6-31g", spin=2, verbose=0)
        .UHF()
        .run(conv_tol=1e-13)
    )
    found = spin_square(mf, "hf", frozen_core=frozen, localization=localization)
    assert found == pytest.approx(mf.spin_square()[0], abs=1e-6)


def test_restricted_mp2_is_a_singlet():
    mf = gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", verbose=0).RHF().run()
    assert spin_square(mf, "mp2") == pytest.approx(0, abs=1e-10)


def test_unrestricted_mp2_has_the_first_order_value():
    """The slope of S^2 along |0> + x |1>, from the wave function in the space of FCI."""
    mol = gto.M(atom="H 0 0 0; H 0 0 1.2; H 0 0.3 2.4", basis="6-31g", spin=1, verbose=0)
    mf, cisd = mol.UHF().run(conv_tol=1e-13), ci.ucisd
    doubles, singles = mp.UMP2(mf).run().t2, [np.zeros((n, mol.nao - n)) for n in mol.nelec]

    def along(x):
        vector = cisd.amplitudes_to_cisdvec(1.0, singles, [x * t for t in doubles])
        state = cisd.to_fcivec(vector / np.linalg.norm(vector), mol.nao, mol.nelec)
        return spin_op.spin_square(state, mol.nao, mol.nelec, mf.mo_coeff, mf.get_ovlp())[0]

    expected = along(0) + (along(1e-4) - along(-1e-4)) / 2e-4
    assert spin_square(mf, "mp2") == pytest.approx(expected, abs=1e-6)
