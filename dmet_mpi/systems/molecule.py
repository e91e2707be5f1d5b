"""Molecules in a Gaussian basis, through PySCF's integrals."""

from collections import Counter
from copy import copy as shallow_copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.nist import AU2DEBYE
from pyscf.scf import hf
from scipy.spatial.distance import cdist

from dmet_mpi.common import Array
from dmet_mpi.integrals.base import Integrals
from dmet_mpi.integrals.exact import ExactIntegrals, stored_bytes
from dmet_mpi.integrals.fitted import BATCH, FEW_PAIRS, FittedIntegrals
from dmet_mpi.integrals.shell_pairs import BLOCK_BYTES, partner_counts
from dmet_mpi.mean_field.base import MeanField
from dmet_mpi.mean_field.moments import count_metals, magnetic_start
from dmet_mpi.orbitals.molecular import localize
from dmet_mpi.orbitals.overlap import Overlap
from dmet_mpi.symmetry.point_group import atom_signatures, basis_operations
from dmet_mpi.systems.dense import DenseHamiltonian, digest

PRECISION = 1e-11  # hartree; integrals of the local orbitals are neglected below about this
QUICK = 1200  # functions whose overlap is diagonalised in under a second


@dataclass(frozen=True)
class MoleculeOptions:
    localization: str = "lowdin"
    pre_orthogonalization: str = "ano"
    in_core_bytes: float = 4e9  # for four-index integrals, on all ranks; beyond it they are direct


class Molecule(DenseHamiltonian):
    """The Hamiltonian of a built `Mole`, fitted in the `auxiliary` basis if there is one."""

    has_atoms = True
    # What a user's PySCF object has in place of the molecule's own:
    own_hcore: Array | None = None
    own_integrals: Integrals | None = None

    def __init__(self, mol: gto.Mole, auxiliary: gto.Mole | None, options: MoleculeOptions) -> None:
        self.mol, self.auxiliary = numbers_of(mol), auxiliary and numbers_of(auxiliary)
        self.options, self.constant = options, _nuclear_repulsion(mol)
        self.nelec = int(mol.nelec[0]), int(mol.nelec[1])
        self.orbital_sites, self.site_names = atom_sites(mol)

    @cached_property
    def hcore(self) -> Array:  # type: ignore[override]
        return hf.get_hcore(self.mol) if self.own_hcore is None else self.own_hcore

    @cached_property
    def overlap(self) -> Overlap:  # type: ignore[override]
        return Overlap(hf.get_ovlp(self.mol))

    @cached_property
    def integrals(self) -> Integrals:  # type: ignore[override]
        self.overlap.check()
        if self.own_integrals:
            return self.own_integrals
        if self.auxiliary is not None:
            return FittedIntegrals(self.mol, self.auxiliary, self._precision)
        return ExactIntegrals(self.mol, self._precision, self._in_core)

    @property
    def _precision(self) -> float:
        """A whole power of ten, so that ranks agree on it whatever their last bits."""
        return PRECISION / 10 ** np.ceil(2 * np.log10(self.overlap.amplification) + 1e-3)

    @cached_property
    def _partners(self) -> Array:
        """For the estimates. A basis that is quickly found dependent is refused here already."""
        if self.norb > QUICK:
            return partner_counts(self.mol, PRECISION / 1e4)
        self.overlap.check()
        return partner_counts(self.mol, self._precision)

    @property
    def _in_core(self) -> bool:
        return stored_bytes(self._partners) <= self.options.in_core_bytes

    def keep_within(self, size: float) -> None:
        self.options = replace(self.options, in_core_bytes=size)
        if not self.own_integrals:
            vars(self).pop("integrals", None)

    def memory(self, ranks: int = 1) -> float:
        if self.own_integrals:
            return super().memory(ranks)
        npair, nao = float(self._partners.sum()), self.norb
        one_body = 8.0 * 12 * nao**2 + 40 * npair  # with J, K and the tables of pairs
        if self.auxiliary is not None:
            naux, batch = self.auxiliary.nao, min(BATCH, npair)
            work = max(8.0 * naux * (naux + 4 * batch), min(2.5 * BLOCK_BYTES, 4.0 * naux * nao**2))
            product = 8.0 * npair**2 * (npair * ranks <= FEW_PAIRS * naux)
            return one_body + 8.0 * naux * npair / ranks + work + product
        shell = 6.0 * np.diff(self.mol.ao_loc_nr()).max() * self._partners.max() * nao**2
        return one_body + stored_bytes(self._partners) * self._in_core / ranks + shell

    def _half_rows(self) -> float:
        if self.own_integrals:
            return super()._half_rows()
        return 1.5 * self.auxiliary.nao if self.auxiliary else 1.5 * float(self._partners.sum())

    @property
    def is_sliced(self) -> bool:
        return self.own_integrals is None

    def atomic_numbers(self) -> Array:
        """Of ghost atoms too."""
        return np.array([gto.charge(name.rpartition("-")[2]) for name in self.site_names])

    def describe(self) -> str:
        counts = Counter(self.site_names)
        formula = " ".join(name + (str(n) if n > 1 else "") for name, n in counts.items())
        if self.own_integrals or self.auxiliary is not None:
            storage = (self.own_integrals or FittedIntegrals).storage
        else:
            storage = "in core" if self._in_core else "direct"
        return f"molecule {formula}, {self.options.localization} orbitals, integrals {storage}"

    def fingerprint(self) -> str:
        mol, localization = self.mol, self.options.localization
        parts: list[Any] = ["molecule", mol.atom_coords(), self.nelec, mol.cart, localization]
        if localization == "meta-lowdin":
            parts.append(self.options.pre_orthogonalization)
        parts += [*atom_signatures(mol), "ecp"]
        for row in mol._ecpbas:
            terms = row[[gto.PTR_EXP, gto.PTR_COEFF], None] + np.arange(row[gto.NPRIM_OF])
            parts.append(np.concatenate([row[: gto.PTR_EXP], mol._env[terms].ravel()]))
        if self.auxiliary is not None:
            parts += ["fitted", *atom_signatures(self.auxiliary)]
        if self.own_hcore is None:
            return digest(parts)
        two_body = [self._two_body_sample()] if self.own_integrals else []
        return digest([digest(parts), self.hcore, self.constant, *two_body])

    def guesses(self) -> list[Array]:
        return [free_atoms(self.mol, self.overlap)]

    def magnetic_starts(self, guess: Array, hcore: Array) -> list[Array]:
        """The net spin leads a single metal to its state, but says little of several."""
        if count_metals(self.atomic_numbers().tolist()) < 2:
            return []
        spin = self.nelec[0] - self.nelec[1]
        return [magnetic_start(self.mol, self.orbital_sites, guess, hcore, spin, None)]

    def local_orbitals(self, density: Array) -> Array:
        method, reference = self.options.localization, self.options.pre_orthogonalization
        return localize(self.mol, self.overlap, density, method, reference)

    def point_operations(self, mean_field: MeanField) -> list[Any]:
        """A molecule's own two-electron integrals follow from its geometry and basis."""
        candidates = basis_operations(self.mol, self.auxiliary)
        kept = (each for each in candidates if self._keeps(each, bool(self.own_integrals)))
        return self._in_local_orbitals(kept, mean_field)

    def dipole(self, mean_field: MeanField, rdm1: Array) -> list[float]:
        """About the origin of the coordinates, which matters for ions."""
        orbitals = mean_field.local_orbitals
        assert orbitals is not None
        density, core = orbitals @ rdm1 @ orbitals.mT, mean_field.core_orbitals
        electrons = 2 * (density if core is None else density + core @ core.mT).mean(axis=0)
        with self.mol.with_common_origin((0, 0, 0)):
            positions = self.mol.intor_symmetric("int1e_r")
        nuclear = self.mol.atom_charges() @ self.mol.atom_coords()
        return (AU2DEBYE * (nuclear - np.tensordot(positions, electrons))).tolist()


def free_atoms(mol: gto.Mole, overlap: Overlap) -> Array:
    """The superposition of their densities, for one spin."""
    try:
        return np.asarray(hf.init_guess_by_minao(mol)) / 2
    except (AssertionError, RuntimeError, ValueError, LookupError):
        # PySCF's atomic data miss some ECPs. Neutral, evenly filled atoms always exist.
        sites = atom_sites(mol)[0]
        filling = mol.atom_charges()[sites] / (2 * np.bincount(sites)[sites])
        return (overlap.inverse_root * filling) @ overlap.inverse_root


def _nuclear_repulsion(mol: gto.Mole) -> float:
    """PySCF's takes memory as the square of the atoms."""
    if mol.natm <= QUICK:
        return float(mol.energy_nuc())
    charges, points, energy = mol.atom_charges(), mol.atom_coords(), 0.0
    for start in range(0, mol.natm, 200):
        rows = slice(start, start + 200)
        distances = cdist(points[rows], points[: rows.stop])
        distances[:, start:][np.triu_indices(len(distances))] = np.inf
        energy += charges[rows] @ (1 / distances) @ charges[: rows.stop]
    return float(energy)


def numbers_of(mol: gto.Mole) -> gto.Mole:
    """A silent copy with only the built tables. Unpickling a `Mole` evaluates the text of its
    input attributes, so they stay empty."""
    copy = gto.Mole()
    tables = ("_atm", "_bas", "_env", "_ecpbas", "_atom", "_basis", "_ecp", "_pseudo")
    for name in (*tables, "_built", "cart", "charge", "spin"):
        setattr(copy, name, shallow_copy(getattr(mol, name)))
    copy.verbose = 0
    return copy


def atom_sites(mol: gto.Mole) -> tuple[Array, list[str]]:
    """The atom of each basis function, and the atoms' symbols."""
    sizes = np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
    names = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    return np.repeat(np.arange(mol.natm), sizes), names
