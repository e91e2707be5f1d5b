"""Molecules and models that the tests of the systems share."""

import numpy as np
from pyscf import ao2mo, df, gto

from dmet_mpi.common import silent
from dmet_mpi.mean_field.base import MeanFieldOptions
from dmet_mpi.numerics.spin import RESTRICTED, UNRESTRICTED
from dmet_mpi.systems.arrays import Fcidump
from dmet_mpi.systems.molecule.hamiltonian import Molecule, MoleculeOptions

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


def chain(n, spacing=1.0):
    return [("H", (0, 0, spacing * i)) for i in range(n)]


def molecule(atom, basis="sto-3g", auxiliary=None, localization="lowdin", pre="ano", **options):
    """A PySCF molecule, and the same as a `Molecule`."""
    mol = gto.M(atom=atom, basis=basis, verbose=0, **options)
    fitting = auxiliary and df.make_auxmol(mol, auxiliary)
    return mol, Molecule(mol, fitting, MoleculeOptions(localization, pre))


def solve(system, method=None, progress=silent, **options):
    restricted = method == "rhf" if method else system.nelec[0] == system.nelec[1]
    return system.mean_field(
        MeanFieldOptions(RESTRICTED if restricted else UNRESTRICTED, **options), None, progress
    )


def ring_integrals(n, repulsion, hopping=1.0):
    shift = np.roll(np.eye(n), 1, axis=0)
    eri = np.zeros((n,) * 4)
    eri[(np.arange(n),) * 4] = repulsion
    return -hopping * (shift + shift.T), eri


def fcidump(hcore, eri, nelec, constant=0.0):
    return Fcidump(hcore, ao2mo.restore(8, eri, len(hcore)), nelec, constant)


def in_ao_basis(mean_field):
    orbitals = mean_field.local_orbitals
    return orbitals @ mean_field.density @ orbitals.T
