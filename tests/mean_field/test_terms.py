"""Terms of a user's own, against PySCF with a changed hcore, and against its Kohn-Sham code."""

from dataclasses import dataclass

import numpy as np
import pytest
from pyscf import dft, gto

from dmet_mpi import InputError, Term
from dmet_mpi.common import silent
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.numerics.spin import RESTRICTED, UNRESTRICTED
from dmet_mpi.systems.arrays import Fcidump
from dmet_mpi.systems.molecule.frozen_core import FrozenCore
from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


@dataclass(frozen=True)
class Field(Term):
    strength: float
    is_linear = True

    def evaluate(self, density):
        potential = self.strength * self.mol.intor("int1e_r")[1]
        return np.vdot(potential, density[0] + density[-1]), potential


class Correlation(Term):
    """The local correlation functional, which is not linear, and differs between the spins."""

    def __init__(self):
        self.functional = ",vwn"

    def evaluate(self, density):
        if not hasattr(self, "grids"):
            self.grids = dft.Grids(self.mol).set(atom_grid=(20, 26)).build()
        found = dft.numint.NumInt().nr_uks(self.mol, self.grids, self.functional, density[[0, -1]])
        return found[1], found[2][: len(density)]


def water(*terms, charge=0):
    mol = gto.M(atom=WATER, basis="sto-3g", charge=charge, spin=charge, verbose=0)
    system = Molecule(mol, None, MoleculeOptions())
    system.add_terms(terms)
    return mol, system


@pytest.mark.parametrize("method", ["RHF", "UHF", "ROHF"])
def test_a_field_gives_the_energy_of_pyscf_with_that_hcore(method):
    mol, whole = water(charge=int(method != "RHF"))
    system = FrozenCore(whole, [1, 0, 0])
    system.add_terms([Field(0.05)])
    mf = getattr(mol, method)()
    hcore = mf.get_hcore() + 0.05 * mol.intor("int1e_r")[1]
    mf.get_hcore = lambda *_: hcore
    options = MeanFieldOptions(UNRESTRICTED if mol.spin else RESTRICTED, is_rohf=method == "ROHF")
    found = system.mean_field(options, None, silent)
    assert found.energy == pytest.approx(mf.run(conv_tol=1e-12).e_tot, abs=1e-9)


@pytest.mark.parametrize("charge", [0, 1])
def test_a_functional_gives_the_kohn_sham_energy_and_is_frozen_into_hcore(charge):
    mol, system = water(Correlation(), charge=charge)
    mf = mol.KS(xc="hf,vwn")
    mf.grids.atom_grid, mf.small_rho_cutoff = (20, 26), 0
    found = system.mean_field(
        MeanFieldOptions(UNRESTRICTED if charge else RESTRICTED), None, silent
    )
    assert found.energy == pytest.approx(mf.run(conv_tol=1e-12).e_tot, abs=1e-8)
    veff = system.veff(found, found.density, silent)
    assert found.hcore + veff == pytest.approx(found.fock, abs=1e-9)


def test_the_default_response_is_the_derivative_of_the_potential():
    class Cubic(Term):
        def evaluate(self, density):
            return np.sum(density**3) / 3, density**2

    density, change = np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    assert 1e9 * Cubic().response(density, 1e-9 * change) == pytest.approx(2 * density * change)


def test_terms_enter_the_fingerprint_and_the_description_and_end_the_symmetry():
    plain, weak, again, strong = (water(*map(Field, x))[1] for x in ([], [0.1], [0.1], [0.2]))
    assert weak.fingerprint() == again.fingerprint()
    assert len({each.fingerprint() for each in (plain, weak, strong)}) == 3
    assert "Field" in weak.describe()
    mean_field = plain.mean_field(MeanFieldOptions(RESTRICTED), None, silent)
    assert plain.symmetry.point_operations(mean_field)
    assert not weak.symmetry.point_operations(mean_field)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda e, v: (e / 2, v), "not the derivative"),
        (lambda e, v: (e, v[0]), "the shapes"),
        (lambda e, v: (np.nan, v), "not finite"),
        (lambda e, v: (e, np.triu(v)), "not symmetric"),
    ],
)
def test_a_faulty_term_is_named(spoil, words):
    class Faulty(Field):
        def evaluate(self, density):
            return spoil(*super().evaluate(density))

    with pytest.raises(InputError, match=f"Faulty.*{words}"):
        water(Faulty(0.05))[1].mean_field(MeanFieldOptions(RESTRICTED), None, silent)


def test_terms_are_refused_where_they_do_not_apply():
    with pytest.raises(InputError, match='kind = "molecule"'):
        Fcidump(np.eye(1), np.ones(1), (1, 1), 0.0).add_terms([Field(0.1)])
    with pytest.raises(InputError, match=r"subclass of dmet_mpi\.Term"):
        water(Field)
    with pytest.raises(InputError, match="restart_parameters"):
        water(Field(object()))
    rohf = MeanFieldOptions(UNRESTRICTED, is_rohf=True)
    with pytest.raises(InputError, match="one potential for both spins"):
        water(Correlation(), charge=1)[1].mean_field(rohf, None, silent)
