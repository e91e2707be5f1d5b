"""Molecules and models that the tests of the systems share."""

import numpy as np
from pyscf import ao2mo, df, gto

from dmet_mpi.common import silent
from dmet_mpi.settings.calculation import FcidumpData, MoleculeData
from dmet_mpi.settings.model import MeanFieldSettings, MoleculeSettings
from dmet_mpi.systems.fcidump import FcidumpSystem
from dmet_mpi.systems.molecule import Molecule

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


def chain(n, spacing=1.0):
    return [("H", (0, 0, spacing * i)) for i in range(n)]


def molecule(atom, basis="sto-3g", auxiliary=None, localization="lowdin", pre="ano", **options):
    """A PySCF molecule, and the same as a `Molecule`."""
    mol = gto.M(atom=atom, basis=basis, verbose=0, **options)
    fitting = auxiliary and df.make_auxmol(mol, auxiliary)._basis
    data = MoleculeData(
        tuple(mol.elements), mol.atom_coords(), mol._basis, mol._ecp, fitting, mol.charge, mol.spin
    )
    settings = MoleculeSettings(basis="given", localization=localization, pre_orthogonalization=pre)
    return mol, Molecule(data, settings)


def solve(system, method=None, progress=silent, **options):
    return system.mean_field(MeanFieldSettings(method=method, **options), None, progress)


def ring_integrals(n, repulsion, hopping=1.0):
    shift = np.roll(np.eye(n), 1, axis=0)
    eri = np.zeros((n,) * 4)
    eri[(np.arange(n),) * 4] = repulsion
    return -hopping * (shift + shift.T), eri


def fcidump(hcore, eri, nelec, constant=0.0):
    return FcidumpSystem(FcidumpData(hcore, ao2mo.restore(8, eri, len(hcore)), constant, nelec))


def in_ao_basis(mean_field):
    orbitals = mean_field.local_orbitals
    return orbitals @ mean_field.density @ orbitals.T
