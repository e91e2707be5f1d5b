"""Molecules in a Gaussian basis, through PySCF's integrals."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.nist import AU2DEBYE
from pyscf.scf import hf

from dmet_mpi.common import Array
from dmet_mpi.settings.calculation import MoleculeData
from dmet_mpi.settings.model import MoleculeSettings, PyscfSettings
from dmet_mpi.systems.base import MeanField
from dmet_mpi.systems.dense import DenseSystem, digest
from dmet_mpi.systems.exact_integrals import exact_integrals
from dmet_mpi.systems.fitted_integrals import FittedIntegrals
from dmet_mpi.systems.integrals import Integrals
from dmet_mpi.systems.localization import localize
from dmet_mpi.systems.overlap import Overlap
from dmet_mpi.systems.point_group import atom_signatures, basis_operations

# Integrals of the local orbitals are neglected below about this, in hartree.
PRECISION = 1e-11


class GaussianSystem(DenseSystem):
    """The Hamiltonian of a built `Mole`, fitted in the `auxiliary` basis if there is one."""

    def __init__(
        self,
        mol: gto.Mole,
        auxiliary: gto.Mole | None,
        nelec: tuple[int, int],
        constant: float,
        settings: MoleculeSettings | PyscfSettings,
    ) -> None:
        self.mol, self.auxiliary, self.settings = mol, auxiliary, settings
        self.nelec, self.constant = nelec, constant
        self.coordinates = mol.atom_coords()
        self.orbital_sites, self.site_names = atom_sites(mol)

    @cached_property
    def hcore(self) -> Array:
        return hf.get_hcore(self.mol)

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(hf.get_ovlp(self.mol))

    @cached_property
    def integrals(self) -> Integrals:
        return self._own_integrals()

    def _own_integrals(self) -> Integrals:
        self.overlap.check()  # refuses a dependent basis before any work, in `memory` too
        # A whole power of ten, so that ranks agree on it whatever their last bits.
        precision = PRECISION / 10 ** np.ceil(2 * np.log10(self.overlap.amplification) + 1e-3)
        if self.auxiliary is None:
            return exact_integrals(self.mol, precision)
        return FittedIntegrals(self.mol, self.auxiliary, precision)

    def describe(self) -> str:
        counts = Counter(self.site_names)
        formula = " ".join(name + (str(n) if n > 1 else "") for name, n in counts.items())
        return (
            f"molecule {formula}, {self.settings.localization} orbitals, "
            f"integrals {self.integrals.storage}"
        )

    def fingerprint(self) -> str:
        mol, settings = self.mol, self.settings
        parts: list[Any] = [
            "molecule",
            self.coordinates,
            self.nelec,
            mol.cart,
            settings.localization,
        ]
        if settings.localization == "meta-lowdin":
            parts.append(settings.pre_orthogonalization)
        parts += [*atom_signatures(mol), "ecp", *_ecp_numbers(mol)]
        if self.auxiliary is not None:
            parts += ["fitted", *atom_signatures(self.auxiliary)]
        return digest(parts)

    def guesses(self) -> list[Array]:
        """The superposition of the free atoms' densities."""
        try:
            return [np.asarray(hf.init_guess_by_minao(self.mol)) / 2]
        except (AssertionError, RuntimeError, ValueError, LookupError):
            # PySCF's atomic data miss some ECPs. Neutral, evenly filled atoms always exist.
            sizes = np.bincount(self.orbital_sites)[self.orbital_sites]
            filling = self.mol.atom_charges()[self.orbital_sites] / (2 * sizes)
            return [(self.overlap.inverse_root * filling) @ self.overlap.inverse_root]

    def local_orbitals(self, density: Array) -> Array:
        return localize(self.mol, self.overlap, density, self.settings)

    def point_operations(self, mean_field: MeanField) -> list[Array]:
        return [
            self._in_local_orbitals(operation, mean_field)
            for operation in basis_operations(self.mol, self.auxiliary)
            if self._is_symmetry(operation)
        ]

    def _is_symmetry(self, operation: Any) -> bool:
        """The two-electron integrals follow from the geometry and the basis, which it keeps."""
        return self._keeps_one_body(operation)

    def dipole(self, mean_field: MeanField, rdm1: Array) -> Array:
        """About the origin of the coordinates, which matters for ions."""
        orbitals = mean_field.local_orbitals
        assert orbitals is not None
        electrons = orbitals @ (2 * rdm1.mean(axis=0)) @ orbitals.T
        with self.mol.with_common_origin((0, 0, 0)):
            positions = self.mol.intor_symmetric("int1e_r")
        nuclear = self.mol.atom_charges() @ self.coordinates
        return AU2DEBYE * (nuclear - np.tensordot(positions, electrons))


class Molecule(GaussianSystem):
    """The molecule of an input file."""

    def __init__(self, data: MoleculeData, settings: MoleculeSettings) -> None:
        mol = _build(data, data.basis)
        auxiliary = None if data.auxiliary_basis is None else _build(data, data.auxiliary_basis)
        nelec = (int(mol.nelec[0]), int(mol.nelec[1]))
        super().__init__(mol, auxiliary, nelec, float(mol.energy_nuc()), settings)


def _build(data: MoleculeData, basis: dict[str, Any]) -> gto.Mole:
    mol = gto.Mole().build(
        dump_input=False,
        parse_arg=False,
        verbose=0,
        atom=list(zip(data.symbols, data.coordinates.tolist(), strict=True)),
        unit="bohr",
        basis=basis,
        ecp=data.ecp,
        charge=data.charge,
        spin=data.spin,
    )
    return numbers_of(mol)


def numbers_of(mol: gto.Mole) -> gto.Mole:
    """A silent copy with only the built tables. Unpickling a `Mole` evaluates the text of its
    input attributes, so they stay empty."""
    source, copy = mol.copy(), gto.Mole()
    tables = ("_atm", "_bas", "_env", "_ecpbas", "_atom", "_basis", "_ecp", "_pseudo")
    for name in (*tables, "_built", "cart", "charge", "spin"):
        setattr(copy, name, getattr(source, name))
    copy.verbose = 0
    return copy


def atom_sites(mol: gto.Mole) -> tuple[Array, list[str]]:
    """The atom of each basis function, and the atoms' symbols."""
    sizes = np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
    names = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    return np.repeat(np.arange(mol.natm), sizes), names


def _ecp_numbers(mol: gto.Mole) -> list[Array]:
    numbers = []
    for row in mol._ecpbas:
        terms = row[[gto.PTR_EXP, gto.PTR_COEFF], None] + np.arange(row[gto.NPRIM_OF])
        numbers.append(np.concatenate([row[: gto.PTR_EXP], mol._env[terms].ravel()]))
    return numbers
